"""Whole jobs beside the same jobs scripted with power-grid-model's batch, on the same threads.

    python -m benchmarks.whole_jobs [check] [year] [sample] [--threads 1]

It fails if the answers differ. The peer takes the faster of its two exact methods.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import hcopt
from benchmarks import studies
from benchmarks.peer import METHODS, Peer, State
from hcopt.numerics.arrays import Floats, Ints
from hcopt.states import CompiledStudy, Operation, check, from_plan, space_of
from hcopt.states.contingencies import can_happen, restorations_of
from hcopt.states.layout import make_layouts

DRAWS, PEER_DRAWS = 10_000, 16

_AGREEMENT = 1e-5  # a violation
_BISECTIONS = 15
_RESULTS_A_CALL = 10_000_000


def fastest(call: Callable[[], Any], seconds: float) -> tuple[float, Any]:
    """The least time of as many calls as begin within `seconds`, and the last result."""
    began, least = time.perf_counter(), np.inf
    while least == np.inf or time.perf_counter() - began < seconds:
        start = time.perf_counter()
        result = call()
        least = min(least, time.perf_counter() - start)
    return least, result


def with_faster_method(peer: Peer, agrees: Callable[[], bool]) -> None:
    """Of those whose trial agrees with hcopt."""
    took_s = {}
    for peer.method in METHODS:
        seconds, is_right = fastest(agrees, 0.3)
        took_s |= {peer.method: seconds} if is_right else {}
    if not took_s:
        raise SystemExit("the answers differ")
    peer.method = min(took_s, key=took_s.__getitem__)


def peer_check(peer: Peer, operation: Operation, ties: Ints, possible: np.ndarray, periods: Ints) -> Floats:
    """As `check`, in these periods. Finding the limits and the demand is not timed."""
    system, worst = peer.system, np.full(ties.shape, -np.inf)
    cases, sharing = system.cases(periods), defaultdict(list)
    demand = cases.demand[:, None] + space_of(system, operation, cases, periods).added
    for column in range(ties.shape[1]):
        for slot, tie in np.unique(np.column_stack([operation.slot, ties[:, column]])[periods], axis=0).tolist():
            rows = ((operation.slot == slot) & (ties[:, column] == tie) & possible[:, column])[periods]
            sharing[rows.tobytes(), column > 0].append(State(operation.topologies[slot], column - 1, tie))
    peer.took_s = 0.0
    for (marks, faulted), states in sharing.items():
        rows = np.flatnonzero(np.frombuffer(marks, bool))
        size = max(1, _RESULTS_A_CALL // max(len(rows) * len(system.limits.kind), 1))
        for some in (states[first : first + size] for first in range(0, len(states) * bool(len(rows)), size)):
            columns = np.array([state.fault + 1 for state in some])
            own = rows * ties.shape[1] + columns[:, None]
            limits = np.tile(system.limits.value[int(faulted)], (*own.shape, 1))
            for at in np.argwhere((np.diff(cases.first_allowance)[own] > 0) | cases.unsolved[own]):
                limits[*at] = cases.in_force(own[*at])
            began_s = time.perf_counter()
            found = peer.violations(some, demand[rows, int(faulted)], limits)
            peer.took_s += time.perf_counter() - began_s
            worst[periods[rows], columns[:, None]] = np.where(cases.unsolved[own] & np.isinf(found), -1.0, found)
    return worst


def race_check(study: hcopt.Study, threads: int) -> str:
    """Of a plan that is at its limit. The two are compared with a little more PV as well, in the worst periods."""
    system = CompiledStudy(study)
    plan, ties = from_plan(system, hcopt.screen(study, max_evaluations=1, threads=threads))
    own_s, verdict = fastest(lambda: check(system, plan, ties=ties, threads=threads), 3)
    peer, possible, spoiled = Peer(system, threads), verdict.violation > -np.inf, _with_more_pv(plan)
    broken = check(system, spoiled, ties=ties, threads=threads).violation
    worst = np.sort(np.argsort(-broken.max(axis=1))[:48])

    def agrees() -> bool:
        return _are_equal(peer_check(peer, spoiled, ties, possible, worst)[worst], broken[worst])

    with_faster_method(peer, agrees)
    theirs = peer_check(peer, plan, ties, possible, np.arange(len(ties)))
    if not (_are_equal(theirs, verdict.violation) and verdict.holds and broken.max() > _AGREEMENT):
        raise SystemExit("the violations differ, or the plan is not at its limit")
    return _row(f"{possible.sum():,} states", own_s, peer)


def _with_more_pv(plan: Operation) -> Operation:
    return replace(plan, capacity_mw=1.01 * plan.capacity_mw + 0.01)


def _are_equal(theirs: Floats, ours: Floats) -> bool:
    return bool(np.abs(theirs.clip(0) - ours.clip(0)).max() <= _AGREEMENT)


def race_sample(study: hcopt.Study, threads: int) -> str:
    hcopt.sample(study, draws=1)  # compiles or loads the kernels
    own_s, found = fastest(lambda: hcopt.sample(study, draws=DRAWS, threads=threads), 0)
    system, sunny = CompiledStudy(study), np.flatnonzero(study.horizon.pv > 0)
    (period,), grid, peer = sunny, system.grid, Peer(system, threads)
    cases, layouts = system.cases(sunny), make_layouts(grid, grid.graph.built[None], np.zeros(1, np.int64))
    faults = [fault for fault in range(-1, len(grid.faults)) if can_happen(grid, layouts, 0, fault)]
    states = [
        State(grid.graph.built, fault, tie) for fault in faults for tie in restorations_of(grid, layouts, 0, fault)
    ]
    limits = np.array([cases.in_force(state.fault + 1) for state in states])[:, None]
    firsts = np.unique([state.fault for state in states], return_index=True)[1]
    ours_mw = np.array(found.totals_mw[:PEER_DRAWS])
    shares = np.array([list(each.values()) for each in found.pv_mw[:PEER_DRAWS]]) / ours_mw[:, None]

    def holds(totals_mw: Floats) -> np.ndarray:
        demand = np.tile(cases.demand, (PEER_DRAWS, 1))
        np.add.at(demand.T, system.site_nodes, -study.horizon.pv[period] * totals_mw * shares.T)
        return np.minimum.reduceat(peer.violations(states, demand, limits), firsts).max(axis=0) <= 1e-8

    def bisect() -> Floats:
        low_mw, high_mw = np.zeros(PEER_DRAWS), np.full(PEER_DRAWS, sum(site.max_mw for site in study.sites) / 4)
        for _ in range(_BISECTIONS):
            fits = holds(middle_mw := (low_mw + high_mw) / 2)
            low_mw, high_mw = np.where(fits, middle_mw, low_mw), np.where(fits, high_mw, middle_mw)
        return low_mw

    with_faster_method(peer, lambda: holds(0.999 * ours_mw).all() and not holds(1.001 * ours_mw).any())
    few_s, theirs_mw = fastest(bisect, 0)
    peer.took_s, difference = few_s * DRAWS / PEER_DRAWS, np.abs(theirs_mw / ours_mw - 1).max()
    if not difference <= 1e-3:
        raise SystemExit(f"the capacities differ by {100 * difference} %")
    return _row(f"{DRAWS:,} draws; the peer's first {PEER_DRAWS} equal to {100 * difference:.2f} %", own_s, peer)


def _row(work: str, own_s: float, peer: Peer) -> str:
    return f"{work} | {own_s:.3g} | {peer.took_s:.3g} ({peer.method.name}) | {peer.took_s / own_s:.0f}"


JOBS: dict[str, tuple[Callable[[hcopt.Study, int], str], Callable[[], hcopt.Study]]] = {
    "check": (race_check, studies.kraftringen),
    "year": (race_check, studies.simbench_rural_year),
    "sample": (race_sample, studies.oberrhein),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; default: all")
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    arguments = parser.parse_args()
    print("| job | threads | work | hcopt, s | peer, s | ratio |\n|---|---|---|---|---|---|")
    for name in arguments.jobs or JOBS:
        race, study = JOBS[name][0], JOBS[name][1]()
        for threads in arguments.threads:
            print(f"| {name} | {threads} | {race(study, threads)} |", flush=True)


if __name__ == "__main__":
    main()
