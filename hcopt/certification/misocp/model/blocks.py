"""The model's table of contents."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model import demand, switching
from hcopt.certification.misocp.model.branch_flow import PowerFlow
from hcopt.certification.misocp.model.compile import Compiler, Linear, add_variables, new_block
from hcopt.certification.misocp.model.devices import Decisions, add_device, plant_limits
from hcopt.certification.misocp.model.ranges import Allowed, allowed_in
from hcopt.certification.misocp.model.shapes import Shape, fault_edges, switched_shape, tree_shape
from hcopt.certification.misocp.program import Part
from hcopt.devices.pv import share_on
from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Bools, Ints
from hcopt.runtime.clock import Clock
from hcopt.states import CompiledStudy
from hcopt.states.envelopes import site_caps_mw
from hcopt.trees import on_loops

_KEPT_STATE_NODES = 200_000


class Built(NamedTuple):
    block: pyo.Block
    part: Part


class StateModel(NamedTuple):
    period: int
    fault: int
    tie: int | None  # None: the solver chooses
    shape: Shape
    part: Part


class Model:
    """Builds each block when it is first asked for.

    A slot is the periods that share a topology, and is named by the first of them. With `plain`, the states have no
    bounds but the paper's. With `whole`, every block is also put into the Pyomo model `self.whole`.
    Building a block of a large network takes seconds, so it raises `OutOfTime` once `clock` has run out.
    """

    def __init__(
        self, system: CompiledStudy, clock: Clock | None = None, plain: bool = False, whole: bool = False
    ) -> None:
        self.system, self.grid, self.study, self.plain = system, system.grid, system.study, plain
        self.whole = pyo.ConcreteModel(name="hcopt") if whole else None
        self.compiler = Compiler()
        self.states_built = 0
        self._shared: dict[Hashable, Built] = {}
        self.cases = lru_cache(64)(lambda period: system.cases(np.array([period])))
        self._states = lru_cache(max(_KEPT_STATE_NODES // self.grid.graph.node_count, 8))(self._state)
        self.clock = Clock()  # the capacities are needed however late it is
        self.sites = self._once("sites", self._capacities)
        self.clock = clock or self.clock
        self.capacity = list(self.sites.block.capacity.values())

    @cached_property
    def bridges(self) -> Bools:
        """The edges that every topology closes, as there is no way round them."""
        return self.grid.graph.built & ~on_loops(self.grid.graph)

    @cached_property
    def free(self) -> Bools:
        """The edges that some topologies close and others may leave open."""
        rules = self.study.switching
        return self.grid.graph.switchable & ~self.bridges & (rules.mode != "fixed" and rules.max_changes != 0)

    def slot(self, period: int) -> int:
        return period if self.study.switching.mode == "dynamic" and self.free.any() else 0

    def topology(self, slot: int) -> Built:
        def build(block: pyo.Block) -> None:
            graph = self.grid.graph
            block.positions = switching.switch_positions(block, graph, self.free)
            shape = self.switched_shape(NO_FAULT)
            assert shape is not None
            block.arcs_closed = switching.radiality(block, shape, dict(enumerate(block.positions)))
            switching.connectivity(block, shape, block.arcs_closed)
            switching.change_limit(block, graph, block.positions, self.study.switching.max_changes)

        return self._once(f"topology_{slot}", build)

    def operations(self, topologies: Mapping[int, Bools | None]) -> Part:
        """The limits on switching between these periods. None stands for a topology that the solver chooses."""
        block = new_block(self.clock)
        closed = {
            period: self.topology(period).block.positions if known is None else known.astype(int).tolist()
            for period, known in topologies.items()
        }
        switching.operation_limits(block, self.grid.graph, self.study.switching, self.study.horizon, closed)
        needs = [self.topology(period).part for period, known in topologies.items() if known is None]
        return self._finish("operations", block, needs).part

    def set_points(self, period: int) -> list[Built]:
        """The blocks with a period's set points: its day's for devices that tie periods together, and its own."""
        flexible, day, built = self.system.flexible, self.study.horizon.day, list[Built]()

        def add_devices(block: pyo.Block, periods: Ints, tying: bool) -> None:
            devices = (device for device in flexible if device.ties_periods == tying)
            block.decisions = [add_device(block, device, periods, self.capacity) for device in devices]

        def build_day(block: pyo.Block) -> None:
            add_devices(block, np.flatnonzero(day == day[period]), tying=True)

        def build_period(block: pyo.Block) -> None:
            add_devices(block, np.array([period]), tying=False)
            at_sites = [each for each in _decisions(built) + block.decisions if each.device.at_sites]
            output = [-draw.p for draw in demand.plant_draws(self.system, period, self.capacity, at_sites)]
            for each in at_sites:
                plant_limits(block, each, period, self.capacity, output)

        if any(device.ties_periods for device in flexible):
            built.append(self._once(f"day_{day[period]}", build_day))
        if any(device.at_sites or not device.ties_periods for device in flexible):
            built.append(self._once(f"set_points_{period}", build_period, [each.part for each in built]))
        return built

    def state(self, period: int, fault: int, closed: Bools | None = None, tie: int | None = None) -> StateModel | None:
        """A case in the topology `closed` with its `tie`, or without them as the solver chooses.

        None if the case cannot be modelled so. Leaving it out keeps every bound valid.
        """
        return self._states(period, fault, None if closed is None else closed.tobytes(), tie)

    def switched_shape(self, fault: int) -> Shape | None:
        graph = self.grid.graph
        return switched_shape(self.grid, graph.built | self.free, graph.switchable & (self.free | ~graph.built), fault)

    def limits(self, period: int, fault: int, surely: bool) -> Allowed | None:
        """None for a wide switch section, and for a case without a solution as built, which a plan may leave so.

        A branch that is open has no fault. Unless it `surely` happens, the state may be the normal one.
        """
        cases, is_wide = self.cases(period), fault != NO_FAULT and self.grid.faults[fault]["is_wide"]
        if is_wide or cases.unsolved[fault + 1] or (not surely and cases.unsolved[0]):
            return None
        allowed = allowed_in(cases, fault + 1)
        return allowed if surely else allowed.or_else(allowed_in(cases, 0))

    def demand(self, block: pyo.Block, period: int, fault: int, happens: Linear) -> tuple[demand.Demand, list[Part]]:
        """What each node draws in a case, and the parts of the variables in that."""
        built = self.set_points(period)
        draws = demand.plant_draws(self.system, period, self.capacity, _decisions(built))
        if fault != NO_FAULT and draws:
            draws = demand.pv_after_fault(block, draws, float(share_on(self.study)[1]), happens)
        draws += demand.device_draws(period, _decisions(built), at_sites=False)
        needs = [each.part for each in (self.sites, *built)]
        return demand.node_demand(self.cases(period).demand[0], draws), needs

    def _state(self, period: int, fault: int, known: bytes | None, tie: int | None) -> StateModel | None:
        if fault != NO_FAULT and self.grid.faults[fault]["is_wide"]:  # leaving a case out keeps a bound valid
            return None
        block, edges, topology = new_block(self.clock), fault_edges(self.grid, fault), None
        if known is None:
            topology = self.topology(self.slot(period))
            positions, shape = topology.block.positions, self.switched_shape(fault)
        else:
            assert tie is not None
            closed = np.frombuffer(known, bool)
            positions, shape = closed.astype(int).tolist(), tree_shape(self.grid, closed, fault, tie)
        happens = positions[edges[0]] if edges else 1
        surely = isinstance(happens, int)
        if shape is None or (surely and not happens) or (allowed := self.limits(period, fault, surely)) is None:
            return None
        if topology is None:
            feeds = [1] * len(shape.arcs)
        elif fault == NO_FAULT:
            feeds = topology.block.arcs_closed
        else:
            feeds = switching.radiality(
                block, shape, switching.restoration(block, self.grid, shape, positions, happens)
            )
            switching.connectivity(block, shape, feeds)
        drawn, needs = self.demand(block, period, fault, happens)
        PowerFlow(block, self.grid, shape, feeds, allowed, drawn, self.plain).build()
        self.states_built += 1
        name = f"period_{period}_" + ("normal" if fault == NO_FAULT else self.system.wiring.fault_name(fault))
        built = self._finish(name.replace(" ", "_"), block, needs + ([topology.part] if topology else []))
        return StateModel(period, fault, tie, shape, built.part)

    def _capacities(self, block: pyo.Block) -> None:
        add_variables(block, "one", 1, 1)
        add_variables(block, "capacity", 0, site_caps_mw(self.system))

    def _once(self, name: str, build: Callable[[pyo.Block], None], needs: Sequence[Part] = ()) -> Built:
        if name not in self._shared:
            build(block := new_block(self.clock))
            self._shared[name] = self._finish(
                name, block, [] if name == "sites" else [self.sites.part, *needs], shared=True
            )
        return self._shared[name]

    def _finish(self, name: str, block: pyo.Block, needs: Sequence[Part], shared: bool = False) -> Built:
        if self.whole is not None:
            self.whole.add_component(name, block)
        return Built(block, self.compiler.compile(block, needs, shared))


def _decisions(built: Sequence[Built]) -> list[Decisions]:
    return [decisions for each in built for decisions in each.block.decisions]
