"""What the network as built tells a search: where to look first, and what to fall back on."""

import numpy as np

from hcopt.arrays import Floats, Ints
from hcopt.clock import Clock
from hcopt.errors import NoPlanError
from hcopt.states import Operation, System, at_rest, check
from hcopt.states.wording import describe_failure

_HALVINGS = 14
_OVERTIME_S = 1.0


def first_critical_periods(system: System, failing: bool = False) -> Ints:
    """The period with the most sun and least load, and the one with the most load and least sun.

    With `failing`, also the one that is worst as built.
    """
    horizon, network = system.study.horizon, system.study.network
    demand_mw = np.concatenate([horizon.demand_mva(network, chunk).real.sum(axis=0) for chunk in system.chunks()])
    surplus_mw = horizon.pv * max(2 * np.abs(demand_mw).max(), 1e-6) - demand_mw
    periods = [surplus_mw.argmax(), surplus_mw.argmin()]
    if failing:
        periods.append(check(system, _as_built(system, np.zeros(len(system.site_nodes)))).excess.max(axis=1).argmax())
    return np.unique(periods)


def even_share(system: System, caps_mw: Floats, clock: Clock, threads: int) -> Operation:
    """The network as built with one share of every cap, by bisection; a `NoPlanError` if it fails with no PV at all."""
    best = _as_built(system, np.zeros(len(caps_mw)))
    if not (verdict := check(system, best, threads=threads)).holds:
        stopped = " before the search was stopped" if clock.expired else ""
        failure = describe_failure(system, verdict)
        raise NoPlanError(f"no plan that keeps the limits was found{stopped}. As built, with no new PV: {failure}")
    low, high, began_s = 0.0, 1.0, clock.elapsed_s
    for _ in range(_HALVINGS):
        if clock.expired and clock.elapsed_s - began_s > _OVERTIME_S:
            break
        operation = _as_built(system, (share := (low + high) / 2) * caps_mw)
        if check(system, operation, threads=threads).holds:
            best, low = operation, share
        else:
            high = share
    return best


def _as_built(system: System, capacity_mw: Floats) -> Operation:
    return at_rest(system, capacity_mw, system.grid.graph.built[None], np.zeros(len(system.study.horizon), np.int64))
