"""From a screened plan to a proven bound."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hcopt.allocation.horizon import optimise_schedule
from hcopt.allocation.resources import Resources
from hcopt.certification.checkpoint import WHOLE, Checkpoint
from hcopt.certification.families.workers import Workers
from hcopt.certification.ladder import Step, climb
from hcopt.certification.ledger import Ledger, Watcher
from hcopt.certification.spaces import Covered, Spaces
from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy, Operation

Method = Literal["auto", "misocp", "relaxation"]

CAPS = "the sum of the sites' caps"

_LADDER_SHARE = 0.5  # of the time left, unless the gap is closed
_MOST_SURVIVORS = 20_000  # that the MISOCP takes as a list


@dataclass(frozen=True)
class Means:
    """What a proof is to use."""

    method: Method
    solver: str
    threads: int
    workers: Workers
    checkpoint: Checkpoint
    ladder: bool  # climb it even where the whole space is within reach


@dataclass
class Proof:
    """How the bound was reached."""

    ledger: Ledger
    caps_mw: float
    covered: Covered | None = None
    ladder: list[Step] = field(default_factory=list)
    solver: dict[str, Any] | None = None


def open_ledger(
    resources: Resources,
    best: Operation | None,
    critical: Ints,
    gap: float,
    clock: Clock,
    threads: int,
    watcher: Watcher,
) -> Ledger:
    """With the sum of the caps as its bound."""

    def realise(topologies: Bools, slot: Ints, capacity_mw: Floats, turn: Clock) -> Operation | None:
        start = resources.at_rest(capacity_mw, len(slot))
        core = np.arange(len(slot)) if resources.system.study.horizon.repeats else critical
        return optimise_schedule(resources, topologies, slot, start, core, turn, threads, may_give_up=True).operation

    ledger = Ledger(best, gap, clock, realise, watcher)
    ledger.prove(float(resources.caps_mw.sum()), CAPS)
    return ledger


def prove(resources: Resources, critical: Ints, ledger: Ledger, means: Means) -> Proof:
    """Lower the bound until it is within the gap of the best plan, which may improve, or the clock runs out."""
    proof, checkpoint, clock = Proof(ledger, float(resources.caps_mw.sum())), means.checkpoint, ledger.clock
    spaces = Spaces(resources, checkpoint.periods(critical), means.workers, checkpoint)
    checkpoint.keep_ledger(WHOLE, ledger)
    try:
        if means.method == "auto" and (not ledger.closed or spaces.has_begun(spaces.max_changes)):
            # A ladder that is asked for gets its share, however long the whole would take.
            turn = clock.part((1 - _LADDER_SHARE) * clock.remaining_s if means.ladder else None)
            proof.covered = spaces.bound(spaces.max_changes, ledger, turn)
        is_out_of_reach = means.method == "auto" and proof.covered is None and not ledger.closed
        if means.ladder or (is_out_of_reach and spaces.max_changes != 0):
            turn = clock.part(
                _LADDER_SHARE * clock.remaining_s if proof.covered is None and not ledger.closed else None
            )
            proof.ladder = list(climb(spaces, ledger, turn, checkpoint))
        checkpoint.save()
        if means.method == "relaxation" or not (ledger.closed or clock.expired):
            proof.solver = _prove_in_pyomo(resources.system, proof, means)
    finally:
        checkpoint.save()
    return proof


def _prove_in_pyomo(system: CompiledStudy, proof: Proof, means: Means) -> dict[str, Any]:
    from hcopt.certification import misocp  # Pyomo takes a second to import

    if means.method == "relaxation":
        return misocp.relaxation_bound(system, proof.ledger, means.solver)
    return misocp.prove_with_misocp(system, proof.ledger, means.solver, means.threads, _survivors(system, proof))


def _survivors(system: CompiledStudy, proof: Proof) -> tuple[Bools, int | None] | None:
    """The topologies that are left for the MISOCP, as all others are proven not to exceed the target."""
    covered, target_mw = proof.covered, proof.ledger.target_mw
    if covered is None or not 0 < covered.frontier.count_above(target_mw) <= _MOST_SURVIVORS:
        return None
    period = int(covered.periods[0]) if system.study.switching.mode == "dynamic" else None
    return covered.frontier.trees_above(target_mw), period
