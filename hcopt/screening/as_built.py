"""What the network as built tells a search: where to look first, and what to fall back on."""

import math

import numpy as np

from hcopt.errors import NoPlanError
from hcopt.numerics.arrays import Floats, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy, Operation, at_rest, check
from hcopt.states.wording import describe_failure

_AT_LIMIT, _NO_SHARE = 1e-3, 1e-9
_OVERTIME_S = 1.0
_NOTHING_MW, _LITTLE_MW = 1e-6, 1e-4
_SEARCH_FAILED = (
    "the search failed, so the capacity is not known, though the network keeps its limits with no new PV. "
    "Fewer sites, or a max_mw for each, may help"
)


def first_critical_periods(system: CompiledStudy, failing: bool = False) -> Ints:
    """The period with the most sun and least load, and the one with the most load and least sun.

    With `failing`, also the one that is worst as built.
    """
    horizon, network = system.study.horizon, system.study.network
    demand_mw = np.concatenate([horizon.demand_mva(network, chunk).real.sum(axis=0) for chunk in system.chunks()])
    surplus_mw = horizon.pv * max(2 * np.abs(demand_mw).max(), 1e-6) - demand_mw
    periods = [surplus_mw.argmax(), surplus_mw.argmin()]
    if failing:
        periods.append(check(system, operation_as_built(system)).violation.max(axis=1).argmax())
    return np.unique(periods)


def even_share(system: CompiledStudy, weights_mw: Floats, caps_mw: Floats, clock: Clock, threads: int) -> Operation:
    """For a search that has no plan: the network as built, with plants in proportion to the weights, up to a limit.

    That is an answer only if the search was stopped. Else, or if there is no time even for this, a `NoPlanError`.
    """
    began_s, best = clock.elapsed_s, operation_as_built(system)
    if not (verdict := check(system, best, threads=threads)).holds:
        stopped = " before the search was stopped" if clock.expired else ""
        failure = describe_failure(system, verdict)
        raise NoPlanError(f"no plan that keeps the limits was found{stopped}. As built, with no new PV: {failure}")
    if not clock.expired:
        raise NoPlanError(_SEARCH_FAILED)
    low, high, share = 0.0, math.inf, 1 / max(len(caps_mw), 1)
    while high > low * (1 + _AT_LIMIT) and (best.capacity_mw < caps_mw).any():
        if clock.elapsed_s - began_s > _OVERTIME_S or high < _NO_SHARE:
            cause = "the search was interrupted" if clock.interrupted else "time ran out"
            raise NoPlanError(f"{cause} before a plan was found, so the capacity is not known. Allow more time")
        operation = operation_as_built(system, np.minimum(share * weights_mw, caps_mw))
        if check(system, operation, threads=threads).holds:
            best, low = operation, share
        else:
            high = share
        share = 4 * low if high == math.inf else math.sqrt(low * high) if low else high / 4
    return best


def require_true_zero(system: CompiledStudy, operation: Operation, caps_mw: Floats, threads: int) -> None:
    """A `NoPlanError` if the search has placed nothing, though a little at every site holds."""
    little = operation_as_built(system, np.minimum(caps_mw, _LITTLE_MW))
    if operation.total_mw < _NOTHING_MW < little.total_mw / 2 and check(system, little, threads=threads).holds:
        raise NoPlanError(_SEARCH_FAILED)


def operation_as_built(system: CompiledStudy, capacity_mw: Floats | None = None) -> Operation:
    capacity_mw = np.zeros(len(system.site_nodes)) if capacity_mw is None else capacity_mw
    return at_rest(system, capacity_mw, system.grid.graph.built[None], np.zeros(len(system.study.horizon), np.int64))
