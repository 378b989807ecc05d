"""The methods of proof, each with the features of a study for which its bound is valid."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Literal, NamedTuple

from hcopt.certification.bounds import Bounds
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.families.workers import Workers
from hcopt.certification.ladder import Step, climb
from hcopt.certification.spaces import Covered, Spaces
from hcopt.errors import refusal
from hcopt.numerics.arrays import Bools
from hcopt.states import CompiledStudy

Method = Literal["auto", "misocp", "relaxation"]

_REGULATION = "tap changers", "volt-var", "a limit on the voltage change"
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
    """What the methods work on, and how they reached the bound."""

    bounds: Bounds
    spaces: Spaces
    means: Means
    covered: Covered | None = None
    is_out_of_reach: bool = False  # the families are too many, and the gap is open
    ladder: list[Step] = field(default_factory=list)
    solver: dict[str, Any] | None = None


class BoundMethod(NamedTuple):
    lower: Callable[[Proof], None]  # enters what it can add to the proof so far
    supports: frozenset[str]  # of `features_of`


def features_of(system: CompiledStudy) -> set[str]:
    """What a method must model, or relax, so that it bounds no narrower a problem than the study's."""
    features = {f"{system.study.switching.mode} switching", *["set points"] * bool(system.flexible)}
    rules = system.study.tap_changers, system.study.volt_var, system.study.voltage_change_percent
    features |= set(compress(_REGULATION, rules))
    is_wide = system.grid.faults["is_wide"].tolist()
    return features | {"faults of a switch section" if wide else "faults of one branch" for wide in is_wide}


def methods_for(system: CompiledStudy, method: Method) -> list[BoundMethod]:
    """Those that support the study, in their order. Raises `InputError` if none of them bounds the whole study."""
    features = features_of(system)
    lacking = [features - each.supports for each in METHODS[method] if each is not LADDER]
    if all(lacking):
        cause = " and ".join(sorted(lacking[-1]))
        raise refusal(system.study.name, "", f"the method {method} cannot bound a study with {cause}")
    return [each for each in METHODS[method] if features <= each.supports]


def _by_families(proof: Proof) -> None:
    bounds, spaces, clock = proof.bounds, proof.spaces, proof.bounds.clock
    if not bounds.closed or spaces.has_begun(spaces.max_changes):
        # A ladder that is asked for gets its share, however long the whole would take.
        turn = clock.part((1 - _LADDER_SHARE) * clock.remaining_s if proof.means.ladder else None)
        proof.covered = spaces.bound(spaces.max_changes, bounds, turn)
    proof.is_out_of_reach = proof.covered is None and not bounds.closed


def _by_ladder(proof: Proof) -> None:
    bounds, clock = proof.bounds, proof.bounds.clock
    if proof.means.ladder or (proof.is_out_of_reach and proof.spaces.max_changes != 0):
        turn = clock.part(_LADDER_SHARE * clock.remaining_s if proof.covered is None and not bounds.closed else None)
        proof.ladder = list(climb(proof.spaces, bounds, turn, proof.means.checkpoint))


def _by_misocp(proof: Proof) -> None:
    if not (proof.bounds.closed or proof.bounds.clock.expired):
        from hcopt.certification.misocp import prove_with_misocp  # Pyomo takes a second to import

        system, means = proof.spaces.resources.system, proof.means
        proof.solver = prove_with_misocp(system, proof.bounds, means.solver, means.threads, _survivors(system, proof))


def _by_plain_cone(proof: Proof) -> None:
    from hcopt.certification.misocp import relaxation_bound

    proof.solver = relaxation_bound(proof.spaces.resources.system, proof.bounds, proof.means.solver)


def _survivors(system: CompiledStudy, proof: Proof) -> tuple[Bools, int | None] | None:
    """The topologies that are left for the MISOCP, as all others are proven not to exceed the target."""
    covered, target_mw = proof.covered, proof.bounds.target_mw
    if covered is None or not 0 < covered.frontier.count_above(target_mw) <= _MOST_SURVIVORS:
        return None
    period = int(covered.periods[0]) if system.study.switching.mode == "dynamic" else None
    return covered.frontier.trees_above(target_mw), period


_PAPERS = frozenset({"fixed switching", "static switching", "dynamic switching", "set points", "faults of one branch"})
_SECTIONS = frozenset({"faults of a switch section"})  # the MISOCP leaves them out, which the plain cone may not
FAMILIES = BoundMethod(_by_families, _PAPERS | _SECTIONS | set(_REGULATION))
LADDER = BoundMethod(_by_ladder, FAMILIES.supports)
MISOCP = BoundMethod(_by_misocp, _PAPERS | _SECTIONS)
PLAIN_CONE = BoundMethod(_by_plain_cone, _PAPERS)

METHODS: dict[Method, tuple[BoundMethod, ...]] = {
    "auto": (FAMILIES, LADDER, MISOCP),
    "misocp": (LADDER, MISOCP),
    "relaxation": (LADDER, PLAIN_CONE),
}
