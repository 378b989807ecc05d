"""Each bus's capacity by hour and by criterion."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hcopt.api.capacity_map import feeder_map_cautions, map_cautions
from hcopt.api.inputs import StudySource, load_study
from hcopt.api.options import require_options
from hcopt.errors import refusal
from hcopt.numerics.arrays import Floats
from hcopt.report.hourly_files import hourly_csv, hourly_geojson, summary_csv, summary_geojson
from hcopt.report.map_files import require_coordinates
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.screening.capacity_map.criteria import capacities_by_criterion
from hcopt.screening.capacity_map.hours import MapHour, choose_hours
from hcopt.screening.phases.survey import BusSurvey
from hcopt.states import CompiledStudy
from hcopt.study.feeder_study import AnyStudy, FeederStudy

_AT_FULL_OUTPUT = (
    "Each plant follows the volt-var curve at its full output. A PV plant has more reactive power to spare in weak "
    "sun, so its size is left to the plain map."
)


@dataclass(frozen=True, eq=False)
class HourlyMap:
    """What each fed bus can feed in by itself, for each criterion apart, in each hour. The figures do not add up."""

    study: AnyStudy = field(repr=False)
    buses: tuple[int | str, ...] = field(repr=False)
    hours: tuple[MapHour, ...] = field(repr=False)  # each with `month`, `day`, `time` and the study's `periods`
    criteria: tuple[str, ...]  # such as "high voltage", or "loading after a fault"
    by_criterion_mw: Floats = field(repr=False)  # (buses, hours, criteria); infinite if not reached
    searched_to_mw: Floats = field(repr=False)  # (buses,): no larger output was tried
    pv_mw: Floats | None = field(repr=False)  # (buses,): the PV plant whose output fits every hour; None under volt-var
    notes: tuple[str, ...] = ()  # sentences: which hours these are
    cautions: tuple[str, ...] = ()  # as in `CapacityMap`

    @property
    def capacity_mw(self) -> Floats:
        """Under all criteria, with the shape (buses, hours)."""
        return np.minimum(self.by_criterion_mw.min(axis=2), self.searched_to_mw[:, None])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every hour.

        Args:
            path: Ends in .csv for a row for each bus and hour, or .geojson for a point for each bus.
        """
        require_hourly_path(self.study, path)
        write_atomically(path, hourly_geojson(self) if _is_geojson(path) else hourly_csv(self))

    def save_summary(self, path: str | os.PathLike[str]) -> None:
        """Write each bus's least capacity over the hours, for each criterion.

        Args:
            path: Ends in .csv or .geojson.
        """
        require_hourly_path(self.study, path)
        write_atomically(path, summary_geojson(self) if _is_geojson(path) else summary_csv(self))


def hourly_map(
    study: StudySource, *, threads: int | None = None, progress: Callable[[int, int], None] | None = None
) -> HourlyMap:
    """The map for each criterion apart, in each hour of each month's days of least and most load: 576 in a year.

    Its figures are MW that are fed in, by night as by day. Otherwise the conditions are those of `capacity_map`.

    Args:
        study: A study, or anything that `load_study` reads.
        threads: How many to use; by default, all cores.
        progress: Is called with the periods done, and those in all.
    """
    require_options(threads=threads)
    study = load_study(study)
    hours, notes = choose_hours(study.horizon, _load_mw(study))
    periods = np.concatenate([hour.periods for hour in hours])
    if isinstance(study, FeederStudy):
        found = (surveyor := BusSurvey(study, threads)).by_criterion(periods, progress)
        cautions = feeder_map_cautions(surveyor)
    else:
        cautions = map_cautions(CompiledStudy(study))
        found = capacities_by_criterion(study, periods, threads, progress)
    searched_to_mw = np.full(len(found.buses), np.inf) if found.searched_to_mw is None else found.searched_to_mw
    starts = np.cumsum([0, *(len(hour.periods) for hour in hours[:-1])])
    by_criterion_mw = np.minimum.reduceat(found.capacity_mw, starts, axis=1)
    if study.volt_var:
        pv_mw, notes = None, (*notes, _AT_FULL_OUTPUT)
    else:
        output_mw, sun = np.minimum(found.capacity_mw.min(axis=2), searched_to_mw[:, None]), study.horizon.pv[periods]
        pv_mw = (output_mw[:, sun > 0] / sun[sun > 0]).min(axis=1, initial=np.inf)
    return HourlyMap(study, found.buses, hours, found.criteria, by_criterion_mw, searched_to_mw, pv_mw, notes, cautions)


def require_hourly_path(study: AnyStudy, path: str | os.PathLike[str]) -> None:
    if _is_geojson(path):
        require_coordinates(study, instead=".csv")
    elif Path(path).suffix.lower() not in (".csv", ""):
        raise refusal(str(path), "", "a map by hour is written as .csv or .geojson")
    require_writable(path)


def _is_geojson(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".geojson"


def _load_mw(study: AnyStudy) -> Floats:
    """Of the loads alone, by period: generators, batteries and vehicles do not choose the days."""
    horizon, injections = study.horizon, study.network.injections
    is_load = np.array([name.startswith("load ") for name in injections.names], bool)
    columns = horizon.factors.shape[1]
    return horizon.factors @ np.bincount(horizon.injection_column, injections.demand_mva.real * is_load, columns)
