"""One state of a feeder after another, solved by OpenDSS. This runs in the engine's process."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes, Floats, Ints
from hcopt.verification.phases.regulators import Regulators
from hcopt.verification.phases.wires import GROUND, WHOLE_MATRIX, Wires, read_wires

OpenEnds = frozenset[tuple[int, int]]
"""Pairs of a branch and a terminal."""

_SNAPSHOT, _YEARLY = 0, 2
_TOO_MANY_CONTROL_ITERATIONS = 485
_SETTLED_PU, _STALLED_PU = 1e-7, 2e-6  # a load at a jump in its law can keep a solution from its last digits
_ROUND_ITERATIONS, _MOST_ROUNDS = 15, 30  # an odd number, so that a swing between two points shows
_MOST_CONTROL_STEPS = 1000


class Gauges(NamedTuple):
    """Voltages between pairs of nodes, of which the second may be the ground."""

    nodes: Ints  # (gauges, 2)
    rated_v: Floats

    def read_pu(self, volts: Complexes) -> Floats:
        return abs(volts[self.nodes[:, 0]] - volts[self.nodes[:, 1]]) / self.rated_v

    def are_fed(self, is_fed: Bools) -> Bools:
        return (is_fed[self.nodes] | (self.nodes == GROUND)).all(axis=1)


class PlantLegs(NamedTuple):
    """New PV, as one generator for each leg."""

    legs: Gauges
    plant: Ints  # by leg
    installed_mw: Floats  # by plant
    volt_var: tuple[Sequence[float], Sequence[float]] | None  # voltages, and Mvar per MW


class Setting(NamedTuple):
    """A state, in the period that was settled last."""

    open_ends: OpenEnds
    is_fed: Bools  # by node
    output: float = 0.0  # per MW installed
    var_share: float = 0.0
    band_edge: int = 0  # 1 or -1; with 0 the taps stay where they settled
    with_change: bool = False


class Readings(NamedTuple):
    volts: Complexes  # by node
    amps: Floats  # by conductor of each power delivery element
    kw: Floats  # into the same
    export_mw: Floats  # by source
    dropped_volts: Complexes | None  # without the new PV, if that was asked for and has a solution


class FeederStage:
    def __init__(self, dss: Any, base_kv: Mapping[str, float]) -> None:
        self.dss, self.wires = dss, read_wires(dss, base_kv)
        self.built: OpenEnds = frozenset(
            (at, end) for at, branch in enumerate(self.wires.branches) for end in branch.open_ends
        )
        self.open_ends = self.built
        self.steps = {each.Name(): (each.States(), dss.CktElement.IsOpen(1, 0)) for each in dss.Capacitors}
        self.irradiance = {each.Name(): each.Irradiance() for each in dss.PVsystems}
        self.generator_multiplier = dss.Solution.GenMult()
        self.regulators = Regulators(dss, self.wires)
        self.tripped: set[str] = set()

    def equip(self, plants: PlantLegs, gauges: Gauges) -> None:
        """A solution has converged once those of the `gauges` that are fed are at rest."""
        self.plants, self.gauges, self.leg_kva = plants, gauges, np.zeros(len(plants.plant), complex)
        names = self.wires.node_names
        for leg, ((node, other), volts) in enumerate(zip(*(own.tolist() for own in plants.legs), strict=True)):
            where = f"{names[node]}.{0 if other == GROUND else names[other].rpartition('.')[2]}"
            self.dss.Text.Command(
                f'new generator.hcopt_leg_{leg} phases=1 bus1="{where}" kv={volts / 1000!r} kw=0 kvar=0 '
                "model=1 status=fixed vminpu=0.2 vmaxpu=5"
            )
        self._find_nodes()

    def _find_nodes(self) -> None:
        """OpenDSS numbers them anew whenever an element comes or goes."""
        self.dss.Text.Command("makebuslist")
        self.dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        position = {name.lower(): at for at, name in enumerate(self.dss.Circuit.AllNodeNames())}
        self.node_order = np.array([*(position.get(name, GROUND) for name in self.wires.node_names), GROUND])

    def settle(self, load: float, generation: float, hour: float | None, is_fed: Bools) -> bool:
        """Let OpenDSS's controls act as built, and then switch them off. False if there is no solution."""
        from opendssdirect import DSSException

        dss = self.dss
        self._switch(self.built)
        self._trip_plants(np.ones_like(is_fed))
        self._inject(np.zeros_like(self.leg_kva))
        if dss.Solution.Mode() != (mode := _SNAPSHOT if hour is None else _YEARLY):
            dss.Solution.Mode(mode)
        if hour is not None:
            dss.Solution.DblHour(hour)
        dss.Solution.LoadMult(load)
        dss.Solution.GenMult(generation * self.generator_multiplier)
        for name, irradiance in self.irradiance.items():
            dss.Text.Command(f"edit pvsystem.{name} irradiance={generation * irradiance!r}")
        for tolerance in (1e-8, 1e-6):  # the controls act only on a solution that has converged
            self._reset_controls()
            dss.Text.Command(f"set controlmode=static maxcontroliter=500 maxiterations=300 tolerance={tolerance}")
            dss.Text.Command("init")
            try:
                dss.Solution.SolveSnap()
            except DSSException as error:
                if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                    raise
                dss.CtrlQueue.ClearQueue()
            if dss.Solution.Converged():
                break
        dss.Text.Command(f"set controlmode=off maxiterations={_ROUND_ITERATIONS} tolerance=1e-8")
        self.settled_taps = self.regulators.read_taps()
        self.starts: dict[tuple[int, bool], tuple[Floats, Floats]] = {}
        return self._flow(is_fed) is not None

    def solve(self, setting: Setting) -> Readings | None:
        """None if there is no solution."""
        self._switch(setting.open_ends)
        self._trip_plants(setting.is_fed)
        if (volts := self._equilibrium(setting)) is None:
            return None
        delivery = self.dss.PDElements
        amps = np.hypot(*np.reshape(delivery.AllCurrents(), (-1, 2)).T)
        kw, export_mw = np.array(delivery.AllPowers(), float)[::2], []
        for source in self.wires.sources:
            self.dss.Circuit.SetActiveElement(source.title)
            export_mw.append(self.dss.CktElement.TotalPowers()[0] / 1000)
        dropped = None
        if setting.with_change:
            self._inject(np.zeros_like(self.leg_kva))
            dropped = self._flow(setting.is_fed)
        return Readings(volts, amps, kw, np.array(export_mw), dropped)

    def _equilibrium(self, setting: Setting) -> Complexes | None:
        """Move the taps and the plants' Q until they rest. They start as in the period's first state of this kind."""
        plants, regulators, kind = self.plants, self.regulators, (setting.band_edge, setting.output > 0)
        count = len(plants.installed_mw)
        is_on = plants.legs.are_fed(setting.is_fed)
        leg_kw = 1000 * (plants.installed_mw / np.bincount(plants.plant, minlength=count))[plants.plant] * is_on
        taps, mvar_per_mw = self.starts.get(kind, (self.settled_taps, np.zeros(count)))
        running = regulators.running(setting.open_ends, setting.is_fed) & bool(setting.band_edge)
        tap_pace, var_pace = _TapPace(len(taps)), _VarPace()
        for _ in range(_MOST_CONTROL_STEPS):
            regulators.set_taps(taps)
            per_kw = setting.output + 1j * setting.var_share * mvar_per_mw[plants.plant]
            self._inject(np.asarray(leg_kw * per_kw, complex))
            if (volts := self._flow(setting.is_fed)) is None:
                return None
            shortfall, var_error = regulators.shortfall(volts, setting.band_edge, running), np.zeros(count)
            if plants.volt_var and setting.var_share:
                summed_pu = np.bincount(plants.plant, np.where(is_on, plants.legs.read_pu(volts), 0.0), count)
                mean_pu = summed_pu / np.bincount(plants.plant, is_on, count).clip(min=1)
                var_error = np.interp(mean_pu, *plants.volt_var) - mvar_per_mw
            shortfall *= regulators.within_range(taps + shortfall) != taps
            if abs(var_error).max(initial=0) / 20 > max(abs(shortfall).max(initial=0) / 200, _SETTLED_PU):
                mvar_per_mw = mvar_per_mw + var_pace.step(
                    var_error
                )  # inverters first, or they and the taps would chase
                continue
            moved = regulators.within_range(taps + tap_pace.step(shortfall))
            # A tap that has little effect can be far from its place though its voltage is near.
            left = np.concatenate([shortfall / 2, (moved - taps) / 5, var_error / 20])
            if abs(left).max(initial=0) < _SETTLED_PU:
                self.starts.setdefault(kind, (taps, mvar_per_mw))
                return volts
            taps, var_pace = moved, _VarPace()
        return None

    def _flow(self, is_fed: Bools) -> Complexes | None:
        """Nodes that nothing feeds can keep OpenDSS's own test of convergence from ever passing."""
        is_watched, moved_pu = self.gauges.are_fed(is_fed), np.inf
        before = np.full(is_watched.sum(), np.inf)
        for _ in range(_MOST_ROUNDS):
            self.dss.Solution.SolveSnap()
            volts = np.append(np.array(self.dss.Circuit.AllBusVolts(), float).view(complex), 0)[self.node_order]
            if not np.isfinite(vm_pu := self.gauges.read_pu(volts)[is_watched]).all():
                moved_pu = np.inf
                break
            moved_pu, before = abs(vm_pu - before).max(initial=0), vm_pu
            if self.dss.Solution.Converged() or moved_pu < _SETTLED_PU:
                return volts
        if moved_pu < _STALLED_PU:
            return volts
        self.dss.Text.Command("init")
        return None

    def _reset_controls(self) -> None:
        self.regulators.to_neutral()
        for capacitor in self.dss.Capacitors:
            steps, is_open = self.steps[capacitor.Name()]
            capacitor.States(steps)
            if is_open != self.dss.CktElement.IsOpen(1, 0):
                self.dss.Text.Command(f"{'open' if is_open else 'close'} capacitor.{capacitor.Name()} 1")

    def _switch(self, open_ends: OpenEnds) -> None:
        active = self.dss.CktElement
        for at, end in open_ends ^ self.open_ends:
            branch = self.wires.branches[at]
            self.dss.Circuit.SetActiveElement(branch.name.replace(" ", ".", 1))
            (active.Open if (at, end) in open_ends else active.Close)(end + 1, 0)
            if not branch.open_ends:  # a conductor that the file opens by itself stays open
                for wire in np.flatnonzero(branch.is_open[end]).tolist():
                    active.Open(end + 1, wire + 1)
        if open_ends != self.open_ends:
            self.dss.Text.Command("init")  # or a plant could keep its island alive
        self.open_ends = open_ends

    def _trip_plants(self, is_fed: Bools) -> None:
        """An existing plant that loses a phase stops."""
        tripped = {title for title, nodes in self.wires.plant_nodes.items() if not is_fed[nodes].all()}
        for title in tripped ^ self.tripped:
            self.dss.Text.Command(f"{'disable' if title in tripped else 'enable'} {title}")
        if tripped != self.tripped:
            self._find_nodes()
            self.dss.Text.Command("init")
        self.tripped = tripped

    def _inject(self, leg_kva: Complexes) -> None:
        for leg in np.flatnonzero(leg_kva != self.leg_kva).tolist():
            kva = complex(leg_kva[leg])
            self.dss.Text.Command(f"edit generator.hcopt_leg_{leg} kw={kva.real!r} kvar={kva.imag!r}")
        self.leg_kva = leg_kva


class _TapPace:
    """A tap that has little effect takes ever longer steps, and so runs to an end. One that overshoots slows down."""

    def __init__(self, count: int) -> None:
        self.gain, self.before = np.ones(count), np.zeros(count)

    def step(self, error: Floats) -> Floats:
        left = np.divide(error, self.before, np.zeros_like(error), where=self.before != 0)
        is_idle = abs(left - 1) < 0.25
        self.gain = np.where(is_idle, 2 * self.gain, np.where(left < -0.5, np.fmax(self.gain / 2, 0.5), self.gain))
        self.before = error
        return self.gain * error


class _VarPace:
    """A steep curve would swing for ever, so each step is cut by the secant of the last."""

    def __init__(self) -> None:
        self.before: tuple[Floats, Floats] | None = None

    def step(self, error: Floats) -> Floats:
        gain = 0.5
        if self.before is not None and (change := error - self.before[0]).any():
            gain = float(np.clip(-(self.before[1] @ change) / (change @ change), 0.02, 1.0))
        self.before = error, gain * error
        return gain * error


_stage: FeederStage


def open_stage(dss: Any, base_kv: Mapping[str, float]) -> Wires:
    """The first job, for an engine in which only the script has run."""
    global _stage
    _stage = FeederStage(dss, base_kv)
    return _stage.wires


def on_stage(_dss: Any, method: Any, *arguments: Any) -> Any:
    """A job: call a method of `FeederStage`."""
    return method(_stage, *arguments)
