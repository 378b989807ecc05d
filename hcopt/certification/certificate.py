"""A proof as plain JSON values, and in words."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hcopt.certification.families.readings import SLACK
from hcopt.certification.families.search import SOURCE
from hcopt.certification.ladder import Step
from hcopt.certification.methods import Proof
from hcopt.certification.prove import CAPS
from hcopt.numerics.rounding import rounded_up
from hcopt.states import CompiledStudy
from hcopt.states.criteria import INNER_VM_PU
from hcopt.states.limits import PER_VOLT_PU
from hcopt.study.assumptions import standby_branches
from hcopt.study.feeder_study import AnyStudy
from hcopt.study.fingerprint import fingerprint


def certificate(
    system: CompiledStudy, proof: Proof, total_mw: float, earlier_s: float | None, failure: str | None
) -> dict[str, Any]:
    """`earlier_s` is the time of the runs that this one went on from, and `failure` why a cluster ended it."""
    bounds = proof.bounds
    # The proofs run over spanning trees, so they miss a standby branch that is closed beside its twin.
    standby, proven_mw = standby_branches(system.study), max(float(bounds.bound_mw), total_mw)
    bound_mw = max(float(proof.spaces.resources.caps_mw.sum()), total_mw) if standby else proven_mw
    facts: dict[str, Any] = {
        "total_mw": total_mw,
        "upper_bound_mw": bound_mw,
        "gap": bound_mw / total_mw - 1 if total_mw > 0 else None,
        "gap_asked": bounds.gap,
        "gap_reached": bool(bound_mw <= bounds.target_mw),
        "interrupted": bounds.clock.interrupted,
        "cluster_failure": failure,
        "method": proof.means.method,
        "bound_from": CAPS if standby else bounds.bound_source,
        "without_standby": {"branches": standby, "bound_mw": proven_mw} if standby else None,
        "covers": _covers(system),
        "assumes": list(_assumptions(system)),
        "trees": _trees(proof),
        "ladder": [_step(system, step) for step in proof.ladder],
        "solver": proof.solver,
        "tolerances": {"vm_pu": SLACK / PER_VOLT_PU, "loading_percent": 100 * SLACK},  # a solver has its own
        "seconds": round(bounds.clock.elapsed_s, 2),
        "earlier_seconds": None if earlier_s is None else round(earlier_s, 2),
        "inputs_sha256": inputs_digest(system.study),
    }
    return facts | {"words": list(_words(facts, out_of_time=bounds.clock.expired))}


def inputs_digest(study: AnyStudy) -> str:
    """A hash of the study as it was read: the same for the same question, whatever its files' names and spelling."""
    return fingerprint(dataclasses.replace(study, name="", notes=()))


def _trees(proof: Proof) -> dict[str, Any] | None:
    if (covered := proof.covered) is None:
        return None
    frontier, target_mw = covered.frontier, proof.bounds.target_mw
    total = frontier.skeletons.count(covered.max_changes)
    surviving = min(frontier.count_above(target_mw), total)
    return {
        "total": total,
        "discarded": total - surviving,
        "discarded_at_mw": target_mw,
        "surviving": surviving,
        "families": len(frontier.families),
        "nodes_solved": covered.nodes,
        "periods": covered.periods.tolist(),
    }


def _step(system: CompiledStudy, step: Step) -> dict[str, Any]:
    """A step with no plan has no total, and no bound either if it is proven that there is none."""
    best, bound_mw, built = step.bounds.best, float(step.bounds.bound_mw), system.grid.graph.built
    facts: dict[str, Any] = {
        "max_changes": step.max_changes,
        "total_mw": None,
        "bound_mw": bound_mw if bound_mw > -math.inf else None,
        "gap_reached": bool(bound_mw <= step.bounds.target_mw),
    }
    if best is not None:
        used, buses = best.topologies[np.unique(best.slot)], (str(site.bus) for site in system.study.sites)
        facts |= {
            "total_mw": best.total_mw,
            "bound_mw": max(bound_mw, best.total_mw),
            "close": list(system.wiring.names(used.any(axis=0) & ~built)),
            "open": list(system.wiring.names(~used.all(axis=0) & built)),
            "pv_mw": {bus: mw for bus, mw in zip(buses, best.capacity_mw.tolist(), strict=True) if mw > 0},
        }
    return facts


def _covers(system: CompiledStudy) -> str:
    study = system.study
    topologies = {
        "fixed": "the topology as built",
        "static": "every radial topology that the study allows",
        "dynamic": "every switching schedule that the study allows",
    }[study.switching.mode]
    parts = [topologies, "every split among the sites"]
    if study.faults.branches:
        parts.append("every choice of restorations")
    if system.flexible:
        parts.append("all set points")
    if study.max_curtailment:
        parts.append("all curtailment within the allowance")
    return ", ".join(parts[:-1]) + " and " + parts[-1]


def _assumptions(system: CompiledStudy) -> Iterator[str]:
    study = system.study
    taps = "continuous taps that hold either edge of their bands," if study.tap_changers else "fixed taps"
    yield f"a balanced network with {taps} and loads of constant power"
    if study.volt_var:
        yield "every new plant on its volt-var curve"
    if study.voltage_change_percent is not None:
        yield "no limit on the voltage change, which the plan keeps, so that the bound may be far above the best plan"
    if study.faults.branches and study.faults.isolation == "switches":
        yield "a fault takes out its switch section, and ties feed all that can be fed"
    elif study.faults.branches:
        yield "at most one tie closed after a fault"
    if study.tolerate_existing:
        yield "existing violations tolerated as they are as built"
    if any(not buses for buses in study.network.node_buses[1:]):
        yield f"star points and open ends within {INNER_VM_PU[0]}-{INNER_VM_PU[1]} p.u."


def _words(facts: dict[str, Any], out_of_time: bool) -> Iterator[str]:
    gap = "" if facts["gap"] is None else f", which is {100 * facts['gap']:.3f} % above this one"
    yield f"No plan can exceed {rounded_up(facts['upper_bound_mw'])} MW{gap}."
    asked = f"The gap of {100 * facts['gap_asked']:g} % that was asked for"
    if facts["method"] == "relaxation" and facts["solver"]["converged"]:
        yield "The paper's plain cone overstates this plan by that much: its own solution is no power flow."
    elif facts["method"] == "relaxation":
        yield "The paper's plain cone was not solved to its end, so the bound may overstate more than the cone does."
    if facts["gap_reached"]:
        yield f"{asked} is reached."
    elif facts["interrupted"] or out_of_time:
        cause = facts["cluster_failure"] or ("interrupted" if facts["interrupted"] else "time ran out")
        yield f"{asked} was not reached: {cause}. The bound is valid."
    else:
        yield f"{asked} was not reached: this method can prove no more. The bound is valid."
    if narrower := facts["without_standby"]:
        beside, bound_mw = ", ".join(narrower["branches"]), rounded_up(narrower["bound_mw"])
        yield f"Unless {beside} is closed in parallel with another branch, no plan can exceed {bound_mw} MW."
    yield f"The bound covers {facts['covers']}, and comes from {facts['bound_from']}."
    yield f"It assumes {'; '.join(facts['assumes']).removesuffix('.')}."
    if is_resumed := facts["earlier_seconds"] is not None:
        yield f"The proof went on from a checkpoint with {facts['earlier_seconds']:,.1f} s of work."
    if trees := facts["trees"]:
        yield (
            f"Topologies: {trees['total']:,} in {trees['families']:,} families, {trees['discarded']:,} proven not to "
            f"exceed {rounded_up(trees['discarded_at_mw'])} MW, {trees['surviving']:,} surviving; "
            f"{trees['nodes_solved']:,} nodes solved{' in this run' if is_resumed else ''}."
        )
    proviso = ", and no standby branch closed in parallel," if narrower else ""
    yield from (_step_words(step, proviso) for step in facts["ladder"])
    if solver := facts["solver"]:
        yield (
            "MISOCP: "
            + ", ".join(
                f"{key.replace('_', ' ')} {value}"
                for key, value in solver.items()
                if isinstance(value, str | int | float)
            )
            + "."
        )
    elif trees or facts["bound_from"] == SOURCE:
        wider = facts["tolerances"]
        yield f"Tolerances: limits wider by {wider['vm_pu']:g} p.u. and {wider['loading_percent']:g} % loading."
    yield f"Inputs: SHA-256 {facts['inputs_sha256']}."


def _step_words(step: dict[str, Any], proviso: str) -> str:
    within = f"With at most {step['max_changes']} changes" if step["max_changes"] else "With no change"
    within += proviso if step["max_changes"] else ""
    if step["bound_mw"] is None:
        return f"{within} no plan exists."
    found = "no plan was found" if step["total_mw"] is None else f"{step['total_mw']:.4f} MW holds"
    return f"{within} {found}, and no plan can exceed {rounded_up(step['bound_mw'])} MW."
