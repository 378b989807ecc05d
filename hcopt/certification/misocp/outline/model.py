"""The outline's Pyomo blocks: one binary for each chain, and the power flow between the hubs."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import repeat

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model import Model
from hcopt.certification.misocp.model.compile import Linear, add_family, add_variables, in_time, new_block
from hcopt.certification.misocp.model.ranges import Allowed, drawn_current
from hcopt.certification.misocp.model.shapes import fault_edges
from hcopt.certification.misocp.model.switching import change_limit
from hcopt.certification.misocp.outline.chain_flow import ChainFlow, ChainLink
from hcopt.certification.misocp.outline.passive import chain_of, loads_of
from hcopt.certification.misocp.outline.skeleton import skeleton_of
from hcopt.certification.misocp.program import ConeProgram, Part
from hcopt.devices.pv import pv_output, share_on
from hcopt.flow.grid import NO_FAULT, OPEN
from hcopt.numerics.arrays import Bools, Floats


class Outline:
    """The states of one period. Where in a chain it is open is left fractional, as that only shifts a little load."""

    def __init__(self, model: Model, period: int) -> None:
        self.model, self.grid, self.period = model, model.grid, period
        self.skeleton = skeleton_of(model.system)
        self.chain_at = {arc.edge: at for at, chain in enumerate(self.skeleton.chains) for arc in chain}
        self._block = self._topology()
        self.topology = model.compiler.compile(self._block, [model.sites.part], shared=True)

    def closed_at(self, program: ConeProgram, point: Floats) -> Bools:
        """The topology nearest to a solution."""
        opens, is_open = (point[program.at(self.topology.named[name])] for name in ("opens", "is_open"))
        closed = self.grid.graph.built | self.model.free
        for chain, opened in zip(self.skeleton.chains, is_open > 0.5, strict=True):
            if opened:
                closed[max((arc.edge for arc in chain), key=lambda edge: opens[edge])] = False
        return closed

    def state(self, fault: int) -> Part | None:
        """None for a fault that leaves buses dark or lies on a spur, and for a case that the model leaves out."""
        model, edges, block = self.model, fault_edges(self.grid, fault), new_block(self.model.clock)
        cuts = bool(edges) and self.grid.faults[fault]["port"] == OPEN
        if fault != NO_FAULT and (
            len(edges) != 1 or edges[0] not in self.chain_at or (cuts and model.bridges[edges[0]])
        ):
            return None
        surely = not edges or (self.grid.graph.built[edges[0]] and not model.free[edges[0]])
        if (allowed := model.limits(self.period, fault, surely)) is None:
            return None
        for source in model.study.network.sources:  # a rating there allows no more power than at its own voltage
            held = np.clip(source.vm_pu**2, allowed.low[source.node], allowed.high[source.node])
            allowed.low[source.node], allowed.high[source.node] = held - 1e-4, held + 1e-4
        drawn, needs = model.demand(block, self.period, fault, 1 if surely else 1 - self._block.opens[edges[0]])
        existing = model.cases(self.period).demand[0]
        loads = loads_of(self.grid, self.skeleton, existing, allowed)
        ports = self._ports(fault, cuts)
        arcs = [arc._replace(port=port) for chain in self.skeleton.chains for arc in chain for port in ports[arc.edge]]
        both_ways = arcs + [
            arc._replace(parent=arc.child, child=arc.parent, end=1 - arc.end) for arc in arcs if arc.parent
        ]
        most_current = drawn_current(self.grid, both_ways + self.skeleton.spurs, allowed, drawn.reach)
        links = [
            ChainLink(
                chain[0].parent,
                chain[-1].child,
                chain_of(self.grid, chain, [ports[arc.edge] for arc in chain], loads, allowed, most_current),
                *position,
            )
            for chain, position in zip(
                in_time(block, self.skeleton.chains), self._positions(block, edges[0] if cuts else None), strict=True
            )
        ]
        hubs = self.skeleton.hubs
        spread = loads.power - np.stack([existing.real, existing.imag], axis=-1)[:, None]
        added = self._added_current(allowed, is_fault=bool(surely and edges))
        ChainFlow(block, links, hubs, allowed).build(
            {hub: (drawn.p[hub], drawn.q[hub]) for hub in hubs},
            spread,
            {hub: float(loads.current[hub]) + added[hub] for hub in hubs},
        )
        return model.compiler.compile(block, [*needs, self.topology])

    def _topology(self) -> pyo.Block:
        graph, free, chains, block = self.grid.graph, self.model.free, self.skeleton.chains, new_block(self.model.clock)
        opens = add_variables(block, "opens", ~graph.built & ~free, ~graph.built | free)
        may_open = [any(opens[arc.edge].ub for arc in chain) for chain in chains]
        is_open = add_variables(block, "is_open", 0, may_open, binary=True)
        add_family(
            block,
            "one_opening",
            (sum(opens[arc.edge] for arc in chain) == opened for chain, opened in zip(chains, is_open, strict=True)),
        )
        add_family(block, "loops_opened", [sum(is_open) == len(chains) - len(self.skeleton.hubs) + 1])
        change_limit(block, graph, [1 - opened for opened in opens], self.model.study.switching.max_changes)
        return block

    def _ports(self, fault: int, cuts: bool) -> list[list[int]]:
        ports = [[edge] for edge in range(len(self.grid.graph.ends))]
        if cuts:
            for tie in self.grid.ties[self.grid.ties["port"] != self.grid.ties["edge"]]:
                if self.model.free[tie["edge"]]:
                    ports[tie["edge"]].append(int(tie["port"]))
        elif fault != NO_FAULT:
            ports[self.grid.faults[fault]["edge"]] = [int(self.grid.faults[fault]["port"])]
        return ports

    def _positions(self, block: pyo.Block, cut: int | None) -> list[tuple[Linear, Sequence[Linear]]]:
        """For each chain: whether it is closed, and at which edge it is open unless it is closed.

        A fault in a chain that is open elsewhere moves the opening to the fault. Any other needs another chain closed.
        """
        chains, opens, is_open = self.skeleton.chains, self._block.opens, self._block.is_open
        positions: list[tuple[Linear, Sequence[Linear]]] = [
            (1 - is_open[at], [opens[arc.edge] for arc in chain]) if is_open[at].ub else (1, [0] * len(chain))
            for at, chain in enumerate(chains)
        ]
        if cut is not None:
            faulted = self.chain_at[cut]
            others = [at for at in range(len(chains)) if at != faulted and is_open[at].ub]
            ties = add_variables(block, "tie", 0, np.ones(len(others)), binary=True)
            add_family(block, "one_tie", [sum(ties) == 1 - is_open[faulted]])
            add_family(block, "tie_was_open", (tie <= is_open[at] for at, tie in zip(others, ties, strict=True)))
            for at, tie in zip(others, ties, strict=True):
                positions[at] = positions[at][0] + tie, positions[at][1]
            positions[faulted] = 0, [int(arc.edge == cut) for arc in chains[faulted]]
        return positions

    def _added_current(self, allowed: Allowed, is_fault: bool) -> dict[int, Linear]:
        """By node, the most current that the plan's resources add."""
        system, capacity = self.model.system, self.model.capacity
        plant = np.outer(
            (pv_output(system.study, np.array([self.period]))[0, 0], 0), np.ones(len(capacity))
        )  # for 1 MW
        sizes: list[tuple[int, float, Linear]] = []
        for device in system.flexible:
            most = device.most_power(np.array([self.period]), np.ones(len(capacity)))
            if device.at_sites:
                plant += most
            else:
                ratings_mva = [mva for _, mva in device.converters] or np.inf
                sizes += zip(device.nodes, np.minimum(np.hypot(*most), ratings_mva), repeat(1))
        sizes += zip(system.site_nodes, share_on(system.study)[int(is_fault)] * np.hypot(*plant), capacity, strict=True)
        added: dict[int, Linear] = defaultdict(float)
        for node, mva, times in sizes:
            added[int(node)] = added[int(node)] + float(mva / np.sqrt(allowed.low[node])) * times
        return added
