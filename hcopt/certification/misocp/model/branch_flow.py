"""The constraint families of one state's power flow (2-4, 6-7, 44).

Each arc has the power p + jq that arrives at its child, its squared current, and its own copy of the squared voltage
at each end. All are 0 while it is open, so the equations need no big M.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model.compile import Cone, Linear, add_family, add_variables, in_time
from hcopt.certification.misocp.model.demand import Demand
from hcopt.certification.misocp.model.ranges import (
    Allowed,
    arriving_power,
    drawn_current,
    rated_current,
    terminals_of,
)
from hcopt.certification.misocp.model.shapes import Arc, Shape
from hcopt.flow.grid import Grid
from hcopt.study import ROOT


class _ArcFlow(NamedTuple):
    arc: Arc
    closed: Linear
    impedance: complex
    p: Linear
    q: Linear
    current: Linear
    at_parent: Linear
    at_child: Linear

    @property
    def sent(self) -> tuple[Linear, Linear]:
        return self.p + self.impedance.real * self.current, self.q + self.impedance.imag * self.current


class _Inflow(NamedTuple):
    """The power into a terminal, and the squared voltage there while it is live."""

    p: Linear
    q: Linear
    voltage: Linear


class PowerFlow:
    """`plain` leaves out every bound that the paper's cone does not have."""

    def __init__(
        self,
        block: pyo.Block,
        grid: Grid,
        shape: Shape,
        feeds: Sequence[Linear],
        allowed: Allowed,
        demand: Demand,
        plain: bool,
    ) -> None:
        self.block, self.grid, self.shape, self.allowed, self.demand = block, grid, shape, allowed, demand
        self.voltage = self.voltage_limits()
        self.flows = self.flow_ranges(feeds, plain)
        self.stubs = self._live_stubs()

    def build(self) -> None:
        self.open_arcs()
        self.power_balance()
        self.voltage_drop()
        self.cone()
        self.current_limits()

    def voltage_limits(self) -> list[Linear]:
        """(7) The squared voltage of each node."""
        return add_variables(self.block, "voltage", self.allowed.low, self.allowed.high)

    def flow_ranges(self, feeds: Sequence[Linear], plain: bool) -> list[_ArcFlow]:
        """(6) The variables of each arc, within what the limits and the demand allow."""
        block, grid, arcs, allowed, reach = self.block, self.grid, self.shape.arcs, self.allowed, self.demand.reach
        impedance = np.array([grid.ports[arc.port]["impedance"][arc.end] for arc in arcs])
        rated, drawn = (
            np.array([rated_current(grid, arc, allowed) for arc in arcs]),
            drawn_current(grid, arcs, allowed, reach),
        )
        current = np.where(np.isinf(rated), drawn, rated) if plain else np.minimum(rated, drawn)
        power = current * np.sqrt(allowed.high[[arc.child for arc in arcs]])
        least, most = arriving_power(grid, arcs, allowed, reach, current)
        if plain:
            least, most = complex(-np.inf, -np.inf), complex(np.inf, np.inf)
        sent_back = np.minimum(power, [allowed.export_mw[arc.child] if arc.parent == ROOT else np.inf for arc in arcs])
        p = add_variables(block, "p", np.maximum(-sent_back, least.real), np.minimum(power, most.real))
        q = add_variables(block, "q", np.maximum(-power, least.imag), np.minimum(power, most.imag))
        squared = add_variables(block, "current", 0, np.where(impedance == 0, 0, current**2))
        switched = [arc for arc, closed in zip(arcs, feeds, strict=True) if not isinstance(closed, int)]
        copies = iter(
            add_variables(block, "live_voltage", 0, allowed.high[[node for arc in switched for node in arc[:2]]])
        )
        flows = []
        for at, (arc, closed) in enumerate(zip(arcs, feeds, strict=True)):
            ends = (self.voltage[node] if isinstance(closed, int) else next(copies) for node in arc[:2])
            flows.append(_ArcFlow(arc, closed, complex(impedance[at]), p[at], q[at], squared[at], *ends))
        return flows

    def open_arcs(self) -> None:
        """An open arc carries nothing, and a closed one has the voltages of its nodes."""
        rows, arriving = [], defaultdict(list)
        for flow in in_time(self.block, self.flows):
            if isinstance(closed := flow.closed, int):
                continue
            rows.append(flow.current <= flow.current.ub * closed)
            for power in (flow.p, flow.q):
                rows += [power >= power.lb * closed, power <= power.ub * closed]
            parent, child = self.voltage[flow.arc.parent], self.voltage[flow.arc.child]
            for copy, node, share in (
                (flow.at_child, child, closed),
                (flow.at_parent, parent, closed),
                (parent - flow.at_parent, parent, 1 - closed),
            ):
                rows += [copy >= node.lb * share, copy <= node.ub * share]
            arriving[flow.arc.child].append(flow.at_child)
        add_family(self.block, "open_arcs", rows)
        add_family(self.block, "one_voltage", (sum(copies) == self.voltage[node] for node, copies in arriving.items()))

    def power_balance(self) -> None:
        """(2-3) What arrives at a node is drawn there, by its demand and its shunts, or sent on."""
        grid, nodes = self.grid, self.shape.nodes
        active = {node: [self.demand.p[node]] for node in (ROOT, *nodes)}
        reactive = {node: [self.demand.q[node]] for node in (ROOT, *nodes)}

        def draw(node: int, p: Linear, q: Linear) -> None:
            active[node].append(p)
            reactive[node].append(q)

        def shunt(node: int, per_voltage: complex, voltage: Linear) -> None:
            if per_voltage:
                draw(node, float(per_voltage.real) * voltage, float(per_voltage.imag) * voltage)

        for node in nodes:
            shunt(node, grid.shunt[node], self.voltage[node])
        for terminal, voltage in self.stubs.items():
            shunt(int(grid.terminals[terminal]["node"]), grid.terminals[terminal]["shunt"], voltage)
        for flow in in_time(self.block, self.flows):
            arc, shunts = flow.arc, grid.ports[flow.arc.port]["shunt"]
            draw(arc.child, -flow.p, -flow.q)
            draw(arc.parent, *flow.sent)
            shunt(arc.child, shunts[arc.end], flow.at_child)
            shunt(arc.parent, shunts[1 - arc.end], flow.at_parent)
        add_family(self.block, "active_balance", (sum(active[node]) == 0 for node in nodes))
        add_family(self.block, "reactive_balance", (sum(reactive[node]) == 0 for node in nodes))

    def voltage_drop(self) -> None:
        """The equation that the paper leaves out, with each transformer's ratio."""
        rows = []
        for flow in in_time(self.block, self.flows):
            squared_ratio, z = float(self.grid.ports[flow.arc.port]["squared_ratio"][flow.arc.end]), flow.impedance
            drop = 2 * z.real * flow.p + 2 * z.imag * flow.q + abs(z) ** 2 * flow.current
            rows.append(flow.at_child == squared_ratio * flow.at_parent - drop)
        add_family(self.block, "voltage_drop", rows)

    def cone(self) -> None:
        """(4) A power flow keeps this with equality. An arc without impedance has no use for its current."""
        for flow in in_time(self.block, self.flows):
            if flow.impedance:
                self.block.cones.append(Cone(flow.p, flow.q, flow.current, flow.at_child, is_limit=False))
                voltage = self.voltage[flow.arc.child]
                self.block.losses.append((flow.p, flow.q, flow.current, flow.at_child, flow.closed, voltage))

    def current_limits(self) -> None:
        """(44) At each end of each branch. An overload that is tolerated in one direction needs a binary."""
        terminals, loading, inflows = self.grid.terminals, self.allowed.loading, self._inflows()
        rated = {at: terminals[at] for at in inflows if terminals[at]["per_rating"]}
        one_way = [at for at, end in rated.items() if np.ptp(loading[:, end["branch"]]) > 0]
        leads = sorted({int(terminals[at]["lead"]) for at in one_way})
        tolerated = dict(zip(leads, add_variables(self.block, "tolerated", 0, np.ones(len(leads)), True), strict=True))
        high = self.allowed.high[terminals["node"]]
        extra = dict(zip(one_way, add_variables(self.block, "tolerated_voltage", 0, high[one_way]), strict=True))
        rows = []
        for lead in rated.keys() & tolerated.keys():
            forward, reverse = loading[:, terminals[lead]["branch"]].tolist()
            most_mw = min(forward, reverse) * float(np.sqrt(high[lead]) / terminals[lead]["per_rating"])
            rows.append((1 if forward > reverse else -1) * inflows[lead].p >= -most_mw * (1 - tolerated[lead]))
        for at, end in rated.items():
            p, q, voltage = inflows[at]
            strict, loose = sorted((loading[:, end["branch"]] / end["per_rating"]).tolist())
            if at in extra:
                rows += [extra[at] <= voltage, extra[at] <= extra[at].ub * tolerated[int(end["lead"])]]
                voltage = voltage + ((loose / strict) ** 2 - 1) * extra[at]
            self.block.cones.append(Cone(p, q, strict**2, voltage, is_limit=True))
        add_family(self.block, "overload_direction", rows)

    def _live_stubs(self) -> dict[int, Linear]:
        """For each cable that may hang from a fed node: that node's squared voltage while it does, and otherwise 0."""
        grid, fed = self.grid, set(self.shape.nodes)
        stubs = np.delete(grid.stub, self.shape.faulted)
        nodes = {stub: int(grid.terminals[stub]["node"]) for stub in stubs[stubs >= 0].tolist()}
        live = {stub: self.voltage[node] for stub, node in nodes.items() if node in fed}
        for flow in in_time(self.block, self.flows):
            if (stub := int(grid.stub[flow.arc.edge])) in live:
                if isinstance(flow.closed, int):
                    del live[stub]
                else:
                    live[stub] = live[stub] - (flow.at_child if nodes[stub] == flow.arc.child else flow.at_parent)
        return live

    def _inflows(self) -> dict[int, _Inflow]:
        """By terminal. Both directions of a port add up, as one at the most is closed."""
        inflows: dict[int, _Inflow] = defaultdict(lambda: _Inflow(0, 0, 0))

        def add(terminal: int, p: Linear, q: Linear, voltage: Linear) -> None:
            share, shunt = (complex(self.grid.terminals[terminal][name]) for name in ("share", "shunt"))
            before = inflows[terminal]
            inflows[terminal] = _Inflow(
                before.p + share.real * p - share.imag * q + shunt.real * voltage,
                before.q + share.real * q + share.imag * p + shunt.imag * voltage,
                before.voltage + voltage,
            )

        for flow in in_time(self.block, self.flows):
            for terminal in terminals_of(self.grid, flow.arc.port):
                if self.grid.terminals[terminal]["node"] == flow.arc.child:
                    add(terminal, -flow.p, -flow.q, flow.at_child)
                else:
                    add(terminal, *flow.sent, flow.at_parent)
        for terminal, voltage in self.stubs.items():
            add(terminal, 0, 0, voltage)
        return dict(inflows)
