"""Each bus's capacity by itself."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import require_options
from hcopt.errors import refusal
from hcopt.report.caveats import caution_sentences
from hcopt.report.map_files import map_csv, map_geojson, map_page, require_coordinates
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.screening.as_built import operation_as_built
from hcopt.screening.capacity_map import BusCapacity, survey
from hcopt.screening.phases.survey import BusSurvey
from hcopt.states import CompiledStudy
from hcopt.states.findings import find_as_built
from hcopt.states.phases.findings import feeder_as_built
from hcopt.states.unrated import unrated_with_any_tie
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.study.network import BusLabel

_WRITERS = {".csv": map_csv, "": map_csv, ".geojson": map_geojson, ".html": map_page}
_FIRM = "These figures are for a plant that is never curtailed: max_curtailment, like the sites, plays no part."


@dataclass(frozen=True)
class CapacityMap:
    """Each fed bus's capacity for one plant alone. The figures do not add up."""

    study: AnyStudy
    buses: tuple[BusCapacity, ...]  # every fed bus
    cautions: tuple[str, ...] = ()  # sentences: which violations are tolerated, and which ratings are missing

    @property
    def capacity_mw(self) -> dict[BusLabel, float]:
        """By bus."""
        return {row.bus: row.capacity_mw for row in self.buses}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map.

        Args:
            path: Ends in .csv for a table, .geojson for points in a GIS, or .html for a page.
        """
        require_map_path(self.study, path)
        writer = _WRITERS[Path(path).suffix.lower()]
        text = map_page(self.study, self.buses, self.cautions) if writer is map_page else writer(self.study, self.buses)
        write_atomically(path, text)


def capacity_map(
    study: StudySource, *, threads: int | None = None, progress: Callable[[int, int], None] | None = None
) -> CapacityMap:
    """The largest plant that each bus can take by itself, such that every smaller one holds too.

    The network is as built, and the plant at unity power factor; the study's sites play no part. Raises `NoPlanError`
    if the limits are strict and are broken with no new PV.

    Args:
        study: A study, or anything that `load_study` reads.
        threads: How many to use; by default, all cores.
        progress: Is called with the cases done, and those in all.
    """
    require_options(threads=threads)
    if isinstance(study := load_study(study), FeederStudy):
        buses = (surveyor := BusSurvey(study, threads)).capacities(progress)
        return CapacityMap(study, buses, feeder_map_cautions(surveyor))
    cautions = map_cautions(system := CompiledStudy(study)) + (_FIRM,) * bool(study.max_curtailment)
    return CapacityMap(study, survey(system, threads, progress), cautions)


def feeder_map_cautions(done: BusSurvey) -> tuple[str, ...]:
    return caution_sentences(feeder_as_built(done.checker, done.periods), ()) + done.cautions


def map_cautions(system: CompiledStudy) -> tuple[str, ...]:
    nodes = np.unique(list(system.study.network.node_of_bus.values()))
    return caution_sentences(find_as_built(system), unrated_with_any_tie(system, operation_as_built(system), nodes))


def require_map_path(study: AnyStudy, path: str | os.PathLike[str]) -> None:
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise refusal(str(path), "", "a map is written as .csv, .geojson or .html")
    if writer is map_geojson:
        require_coordinates(study)
    require_writable(path)
