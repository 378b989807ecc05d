"""The capacity when nobody chooses the sites."""

import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hcopt.api.inputs import PlanSource, StudySource, load_study
from hcopt.api.options import SAMPLE_DRAWS, require_options
from hcopt.errors import InputError, InputProblem, NoPlanError, refusal
from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.cores import thread_count
from hcopt.numerics.arrays import Floats
from hcopt.readers import read_plan
from hcopt.report.caveats import caution_sentences
from hcopt.runtime.clock import Clock
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.screening.as_built import operation_as_built
from hcopt.screening.phases.answer import planned
from hcopt.screening.phases.lowering import sunny_periods
from hcopt.screening.phases.sampling import DrawEnd, draw_on_feeder
from hcopt.screening.phases.survey import require_holds_without_pv
from hcopt.screening.phases.trees import FeederTrees
from hcopt.screening.sampling import Drawn, draw_capacities
from hcopt.screening.sampling.weights import AT_CAPS
from hcopt.states import CompiledStudy, Operation, at_rest, check, from_plan
from hcopt.states.findings import find_as_built
from hcopt.states.phases.check import Checker
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.states.phases.findings import feeder_as_built
from hcopt.states.unrated import unrated_with_any_tie
from hcopt.states.wording import describe_failure, limit_words
from hcopt.study import Plan, Study
from hcopt.study.assumptions import study_notes
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.study.network import BusLabel
from hcopt.verification import Topologies

SAMPLE_FORMAT = 1

_PERCENTILES = 5, 50, 95
_OPTIMUM_EVALUATIONS = 300
_Progress = Callable[[int, int], None]
_Draws = tuple[Floats, list[DrawEnd], tuple[str, ...]]  # MW by draw and site, what ends each, and the cautions


@dataclass(frozen=True)
class Sample:
    """Random deployments, each as large as it can be. The tuples have one entry a draw."""

    study: AnyStudy
    seed: int
    pv_mw: tuple[dict[BusLabel, float], ...]  # by bus
    limits: tuple[str, ...]  # what ends it, such as "loading at line 3" or "none: every site is at its cap"
    periods: tuple[int | None, ...]  # in which it does
    faults: tuple[str | None, ...]
    plan: Plan | None = None  # whose switching was used
    interrupted: bool = False  # so it has only the first of the draws that were asked for
    cautions: tuple[str, ...] = ()  # sentences: which violations are tolerated, and which ratings are missing

    @property
    def totals_mw(self) -> tuple[float, ...]:
        """Each draw's capacity."""
        return tuple(math.fsum(each.values()) for each in self.pv_mw)

    @property
    def percentiles_mw(self) -> dict[int, float]:
        """The 5th, the 50th and the 95th."""
        return dict(zip(_PERCENTILES, np.percentile(self.totals_mw, _PERCENTILES).tolist(), strict=True))

    @property
    def causes(self) -> list[tuple[str, str | None, int]]:
        """Each limit and fault that ends some draws, and how many; the most frequent first."""
        return [(*cause, count) for cause, count in Counter(zip(self.limits, self.faults, strict=True)).most_common()]

    def to_dict(self) -> dict[str, Any]:
        """The content of its JSON file."""
        ends = zip(self.limits, self.periods, self.faults, strict=True)
        return {
            "format": SAMPLE_FORMAT,
            "draws": len(self.pv_mw),
            "seed": self.seed,
            "interrupted": self.interrupted,
            "switching": "as built" if self.plan is None else "the plan's",
            "percentiles_mw": {str(percent): mw for percent, mw in self.percentiles_mw.items()},
            "causes": [{"limit": limit, "fault": fault, "draws": count} for limit, fault, count in self.causes],
            "cautions": list(self.cautions),
            "notes": study_notes(self.study),
            "totals_mw": list(self.totals_mw),
            "pv_mw": [{str(bus): mw for bus, mw in each.items()} for each in self.pv_mw],
            "ended_by": [{"limit": limit, "period": period, "fault": fault} for limit, period, fault in ends],
        }

    def save(self, path: str | os.PathLike[str], optimum: Plan | None = None) -> None:
        """Write the draws.

        Args:
            path: Ends in .json for the figures, or .html for a page.
            optimum: The plan that a page sets beside them. By default the sample's own, or else a short screen's.
        """
        require_sample_path(path)
        if Path(path).suffix.lower() != ".html":
            write_atomically(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")
            return
        from hcopt.api.screen import screen  # only a page needs the search, and Plotly
        from hcopt.report.sample_page import sample_page

        optimum = optimum or self.plan or screen(self.study, max_evaluations=_OPTIMUM_EVALUATIONS, seed=self.seed)
        write_atomically(path, sample_page(self.study, self.to_dict(), optimum))


def sample(
    study: StudySource,
    *,
    draws: int = SAMPLE_DRAWS,
    seed: int = 0,
    plan: PlanSource | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sample:
    """Draw random shares for the study's sites, and find how large each such deployment can be.

    Each holds in every period and fault, and so does every smaller one in its proportions. Plants are at unity power
    factor and never curtailed. Ctrl-C keeps the draws so far. Raises `NoPlanError` if a limit is broken with no new PV.

    Args:
        study: A study, or anything that `load_study` reads.
        draws: How many. The first of a larger sample are the same.
        seed: It repeats its draws on any number of threads.
        plan: Its switching is used in place of the network as built.
        threads: How many to use; by default, all cores.
        progress: Is called with the draws done, and those in all.
    """
    require_options(draws=draws, seed=seed, threads=threads)
    study = load_study(study)
    given = None if plan is None else read_plan(plan, study)
    draw: Any = _draw_on_feeder if isinstance(study, FeederStudy) else _draw_on_network
    pv_mw, ends, cautions = draw(study, given, draws, seed, thread_count(threads), progress or (lambda *_: None))
    if np.isinf(pv_mw).any():
        raise refusal(study.name, "pv.sites", "nothing limits the new PV: give a period sun, or each site a cap")
    buses, (limits, periods, faults) = [site.bus for site in study.sites], zip(*ends, strict=True)
    return Sample(
        study=study,
        seed=seed,
        pv_mw=tuple(dict(zip(buses, sizes, strict=True)) for sizes in pv_mw.tolist()),
        limits=limits,
        periods=periods,
        faults=faults,
        plan=given,
        interrupted=len(limits) < draws,
        cautions=cautions,
    )


def _what_fails(given: Plan | None) -> str:
    what = "the network" if given is None else "the plan's switching, with batteries idle,"
    return f"no draw has any capacity, as {what}"


def _draw_on_network(
    study: Study, given: Plan | None, draws: int, seed: int, threads: int, progress: _Progress
) -> _Draws:
    system = CompiledStudy(study)
    switching = operation_as_built(system) if given is None else _switching_of(system, given)
    may_fail = given is not None or not study.tolerate_existing  # else whatever is broken is allowed
    if may_fail and not (verdict := check(system, switching, threads=threads)).holds:
        failure = describe_failure(system, verdict)
        raise NoPlanError(f"{study.name}: {_what_fails(given)} fails with no new PV: {failure}")
    with Clock().running() as clock:
        drawn = draw_capacities(system, switching, draws, seed, clock, threads, progress)
    cautions = caution_sentences(find_as_built(system), unrated_with_any_tie(system, switching, system.site_nodes))
    return drawn.pv_mw, list(_ends(system, switching, drawn)), cautions


def _draw_on_feeder(
    study: FeederStudy, given: Plan | None, draws: int, seed: int, threads: int, progress: _Progress
) -> _Draws:
    checker = Checker(system := CompiledFeeder(study), threads)
    opened = system.switching.built if given is None else planned(system, given)[0]
    if given is not None and (wrong := FeederTrees(system).why_not(given, opened)):
        raise refusal("the plan", "periods", wrong)
    if given is not None or not study.tolerate_existing:
        require_holds_without_pv(checker, opened, _what_fails(given))
    with Clock().running() as clock:
        pv_mw, ends = draw_on_feeder(checker, opened, draws, seed, clock, threads, progress)
    return pv_mw, ends, caution_sentences(feeder_as_built(checker, sunny_periods(checker)), ())


def require_sample_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".json", ".html", ""):
        raise refusal(str(path), "", "a sample is written as .json or .html")
    require_writable(path)


def _switching_of(system: CompiledStudy, plan: Plan) -> Operation:
    """Its topologies alone. After a fault any tie may close."""
    topologies = Topologies(system.study)
    for index in {period.open: index for index, period in enumerate(plan.periods)}.values():
        if wrong := [each for each in topologies.breaches(index, plan.periods[index]) if each.rule == "topology"]:
            raise InputError(InputProblem("the plan", f"periods[{index}].open", each.message) for each in wrong)
    own, _ = from_plan(system, plan)
    return at_rest(system, np.zeros(len(system.site_nodes)), own.topologies, own.slot)


def _ends(system: CompiledStudy, switching: Operation, drawn: Drawn) -> Iterator[DrawEnd]:
    for period, fault, limit in zip(drawn.period.tolist(), drawn.fault.tolist(), drawn.limit.tolist(), strict=True):
        if period < 0:
            yield AT_CAPS, None, None
            continue
        closed = switching.topologies[switching.slot[period]]
        words = limit_words(system, limit)
        yield words, period, None if fault == NO_FAULT else system.wiring.fault_name(fault, closed)
