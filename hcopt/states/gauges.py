"""A gauge on one of a state's power flows: what it reads, and how that answers to the demand.

Besides what `hcopt.flow.model` needs, such a gauge has a `flow`, as the reading that it was aimed at has.
"""

import numpy as np

from hcopt.flow.model import change_sensitivities, read_gauge, sensitivities
from hcopt.flow.regulation import mvar_per_mw
from hcopt.flow.sweep import dot
from hcopt.kernels.jit import inlined, kernel
from hcopt.states.cases import Cases, inverter_mw_per_mw
from hcopt.states.evaluation import DROPPED, FlowSpace, flow_of


@kernel
def read_state(cases: Cases, space: FlowSpace, gauge: np.record) -> float:
    """In the state that was evaluated last, with a floor of NEAR or less."""
    value = read_gauge(cases.grid, flow_of(space, gauge.flow % DROPPED), gauge)
    if gauge.flow >= DROPPED:
        value -= read_gauge(cases.grid, flow_of(space, gauge.flow), gauge)
    return value


@kernel
def state_sensitivities(
    cases: Cases, space: FlowSpace, gauge: np.record, first: int, last: int, passes: int, adjoints: np.ndarray
) -> None:
    """As `sensitivities`. For a voltage change, the workspace gets those by the demand that is left after the drop."""
    tree = flow_of(space, gauge.flow % DROPPED)
    if gauge.flow < DROPPED:
        sensitivities(cases.grid, tree, gauge, first, last, passes, adjoints)
    else:
        dropped = flow_of(space, gauge.flow)
        change_sensitivities(cases.grid, tree, dropped, gauge, first, last, passes, adjoints, space.dropped_adjoints)


@inlined
def after_drop_slope(space: FlowSpace, gauge: np.record, position: int, demand: complex) -> float:
    """What a demand that stays when the new PV drops out adds to a gauge's slope."""
    return dot(space.dropped_adjoints[position].power, demand) if gauge.flow >= DROPPED else 0.0


@inlined
def inverter_demand(cases: Cases, space: FlowSpace, gauge: np.record, period: int, position: int) -> complex:
    """What the volt-var curve draws at a step, for each MW that a larger plant feeds in there."""
    if len(cases.grid.regulation.segments) == 0:
        return 0j
    voltage = space.steps[gauge.flow % DROPPED, position].squared_voltage
    return complex(0.0, -mvar_per_mw(cases.grid.regulation, voltage) * inverter_mw_per_mw(cases, period))
