"""From a screened plan to a proven bound."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hcopt.arrays import Bools, Floats, Ints
from hcopt.certification.discard import Discarded, Forest
from hcopt.certification.ledger import Ledger, Watcher
from hcopt.clock import Clock
from hcopt.screening.controls import Resources
from hcopt.screening.realise import realise_schedule
from hcopt.states import Operation, System
from hcopt.trees import count_trees_within

Method = Literal["auto", "misocp", "relaxation"]

CAPS = "the sum of the sites' caps"

_LEAST_S_A_NODE = 1e-6  # no tree is discarded faster than this for each of its nodes
_MOST_TREES = 50_000_000
_FOREST_SHARE = 0.85  # of the time left; the rest is for the MISOCP, should trees survive


@dataclass
class Proof:
    """How the bound was reached."""

    ledger: Ledger
    caps_mw: float
    discarded: Discarded | None = None
    periods: list[int] = field(default_factory=list)  # those that the proof by topology rests on
    solver: dict[str, Any] | None = None


def prove(
    resources: Resources,
    best: Operation | None,
    critical: Ints,
    gap: float,
    clock: Clock,
    method: Method,
    solver: str,
    threads: int,
    watcher: Watcher,
) -> Proof:
    """Lower the bound until it is within `gap` of the best plan, which may improve, or the clock runs out."""
    system = resources.system

    def realise(topologies: Bools, slot: Ints, capacity_mw: Floats, turn: Clock) -> Operation | None:
        start = np.zeros((len(slot), resources.parts.count))
        start[:, resources.parts.capacity] = capacity_mw
        core = np.arange(len(slot)) if system.study.horizon.repeats else critical
        return realise_schedule(resources, topologies, slot, start, core, turn, threads, may_give_up=True).operation

    proof = Proof(ledger := Ledger(best, gap, clock, realise, watcher), float(resources.caps_mw.sum()))
    ledger.prove(proof.caps_mw, CAPS)
    if method == "auto":
        _discard_trees(resources, critical, proof, threads)
    if method == "relaxation" or not (ledger.closed or clock.expired):
        from hcopt.certification import misocp  # Pyomo takes a second to import

        if method == "relaxation":
            proof.solver = misocp.relaxation_bound(system, ledger, solver)
        else:
            proof.solver = misocp.prove_with_misocp(system, ledger, solver, threads, _survivors(system, proof))
    return proof


def _discard_trees(resources: Resources, critical: Ints, proof: Proof, threads: int) -> None:
    system, ledger = resources.system, proof.ledger
    switching, pv = system.study.switching, system.study.horizon.pv
    clock = ledger.clock.part(_FOREST_SHARE * ledger.clock.remaining_s)
    affordable = min(clock.remaining_s * threads / (_LEAST_S_A_NODE * system.grid.graph.node_count), _MOST_TREES)
    count = (
        1
        if switching.mode == "fixed"
        else count_trees_within(system.grid.graph, switching.max_changes, int(affordable))
    )
    if count == math.inf:
        return
    # Periods that may differ in topology bound the total each by itself.
    choices = [critical] if switching.mode != "dynamic" else list(critical[np.argsort(-pv[critical]), None])
    with clock.running(), ThreadPoolExecutor(threads) as pool:
        for periods in choices:
            if ledger.closed or clock.expired or (ledger.best is not None and pv[periods].max() <= 0):
                break
            before_mw = ledger.bound_mw
            discarded = Forest(resources, periods, ledger, clock, pool, threads).discard(int(count))
            if discarded is not None and (ledger.bound_mw < before_mw or proof.discarded is None):
                proof.discarded, proof.periods = discarded, periods.tolist()


def _survivors(system: System, proof: Proof) -> tuple[Bools, int | None] | None:
    """The topologies that are left for the MISOCP, if all others are proven not to exceed the target."""
    discarded = proof.discarded
    if discarded is None or discarded.others_mw > proof.ledger.target_mw or not len(discarded.survivors):
        return None
    return discarded.survivors, proof.periods[0] if system.study.switching.mode == "dynamic" else None
