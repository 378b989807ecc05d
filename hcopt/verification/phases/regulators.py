"""What each RegControl senses, and its tap as a continuous ratio. This runs in the engine's process."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from hcopt.numerics.arrays import Bools, Complexes, Floats
from hcopt.verification.phases.wires import GROUND, Wires


class _Control(NamedTuple):
    """Voltages are on the secondary of the potential transformer."""

    name: str
    transformer: str
    branch: int
    winding: int  # that it senses; OpenDSS counts from 1
    tap_winding: int
    phase: int  # from 0
    node: int  # it runs while this is fed
    remote: tuple[int, float] | None  # the node from which that of a remote bus is measured, and the ratio there
    pt_ratio: float
    drop_ohm: complex  # the line drop compensation, per primary ampere
    vreg_v: float
    band_v: float
    vlimit_v: float


class Regulators:
    """Those that the file lets move. Arrays are by regulator."""

    def __init__(self, dss: Any, wires: Wires) -> None:
        self.dss, self.wires = dss, wires
        branches = {branch.name: at for at, branch in enumerate(wires.branches)}
        names = [each.Name() for each in dss.RegControls if each.MaxTapChange()]
        self.controls = [control for name in names if (control := self._control(name, branches))]
        self.lowest = np.array([self._tapped(control).MinTap() for control in self.controls])
        self.highest = np.array([self._tapped(control).MaxTap() for control in self.controls])
        self.read_taps()

    def to_neutral(self) -> None:
        for control in self.controls:
            self.dss.RegControls.Name(control.name)
            self.dss.RegControls.TapNumber(0)

    def read_taps(self) -> Floats:
        self.taps = np.array([self._tapped(control).Tap() for control in self.controls])
        return self.taps

    def set_taps(self, taps: Floats) -> None:
        for at in np.flatnonzero(taps != self.taps).tolist():
            self._tapped(self.controls[at]).Tap(float(taps[at]))
        self.taps = taps

    def within_range(self, taps: Floats) -> Floats:
        """A tap that stands beyond its range, as the file may leave one that is not running, stays there."""
        return np.where(taps == self.taps, taps, taps.clip(self.lowest, self.highest))

    def running(self, open_ends: Collection[tuple[int, int]], is_fed: Bools) -> Bools:
        opened = {branch for branch, _ in open_ends}
        return np.array([each.branch not in opened and is_fed[each.node] for each in self.controls], bool)

    def shortfall(self, volts: Complexes, band_edge: int, running: Bools) -> Floats:
        """About how much higher each tap must be, in the present solution, to hold that edge of its band."""
        found, transformer = np.zeros(len(self.controls)), self.dss.Transformers
        for at in np.flatnonzero(running).tolist():
            control = self.controls[at]
            transformer.Name(control.transformer)
            transformer.Wdg(control.winding)
            local_v = np.array(transformer.WdgVoltages(), float).view(complex)[control.phase] / control.pt_ratio
            if control.remote:
                sensed_v = (volts[control.node] - volts[control.remote[0]]) / control.remote[1]
            else:
                amps = np.array(self.dss.CktElement.Currents(), float).view(complex)
                by_winding = amps.reshape(self.wires.branches[control.branch].nodes.shape)
                sensed_v = local_v + control.drop_ohm * by_winding[control.winding - 1, control.phase]
            wanted_v = control.vreg_v + band_edge * control.band_v / 2
            short_v = min(wanted_v - abs(sensed_v), control.vlimit_v - abs(local_v))
            found[at] = short_v / wanted_v * (1 if control.tap_winding == control.winding else -1)
        return found

    def _tapped(self, control: _Control) -> Any:
        self.dss.Transformers.Name(control.transformer)
        self.dss.Transformers.Wdg(control.tap_winding)
        return self.dss.Transformers

    def _control(self, name: str, branches: Mapping[str, int]) -> _Control | None:
        """None if its transformer is disabled."""
        own, text = self.dss.RegControls, self.dss.Properties.Value
        own.Name(name)
        self.dss.Circuit.SetActiveElement(f"regcontrol.{name}")
        if (at := branches.get(f"transformer {own.Transformer().lower()}")) is None:
            return None
        branch, pt_phase, bus, remote_ratio = (
            self.wires.branches[at],
            text("ptphase"),
            text("bus"),
            text("remoteptratio"),
        )
        phase = min(int(pt_phase), branch.phases) - 1 if pt_phase.isdigit() else 0
        node, remote = int(branch.nodes[own.Winding() - 1, phase]), None
        if bus:
            self.dss.Transformers.Name(own.Transformer())
            self.dss.Transformers.Wdg(own.Winding())
            bus, *numbers = bus.lower().split(".")
            numbers += ["1", "2", "3"][len(numbers) :]
            node, other = self.wires.node_names.index(f"{bus}.{numbers[phase]}"), GROUND
            if self.dss.Transformers.IsDelta():
                other = self.wires.node_names.index(f"{bus}.{numbers[(phase + 1) % 3]}")
            remote = other, float(remote_ratio)
        return _Control(
            name=name,
            transformer=own.Transformer(),
            branch=at,
            winding=own.Winding(),
            tap_winding=own.TapWinding(),
            phase=phase,
            node=node,
            remote=remote,
            pt_ratio=own.PTRatio(),
            drop_ohm=complex(own.ForwardR(), own.ForwardX()) / own.CTPrimary(),
            vreg_v=own.ForwardVreg(),
            band_v=own.ForwardBand(),
            vlimit_v=own.VoltageLimit() or np.inf,
        )
