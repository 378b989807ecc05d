"""What acts by itself in every state: tap changers, and inverters on a volt-var curve."""

from dataclasses import dataclass, replace

from hcopt.study.network import Section


@dataclass(frozen=True)
class TapWinding:
    """The tapped winding of a two-winding transformer, whose section runs from high voltage to low."""

    branch: str
    neutral_section: Section  # at `tap_neutral`
    on_low_side: bool
    tap_neutral: float
    step_pu: float  # of the winding's turns, for each position

    def turns_pu(self, tap: float) -> float:
        return 1 + self.step_pu * (tap - self.tap_neutral)

    def section_at(self, tap: float) -> Section:
        """The tap is an ideal transformer at its own end of `neutral_section`. It changes no rating."""
        section, turns = self.neutral_section, self.turns_pu(tap)
        if not self.on_low_side:
            return replace(section, ratio=section.ratio * turns)
        return replace(
            section,
            ratio=section.ratio / turns,
            impedance_pu=section.impedance_pu * turns**2,
            from_shunt_pu=section.from_shunt_pu / turns**2,
            to_shunt_pu=section.to_shunt_pu / turns**2,
        )

    @property
    def boost_pu(self) -> float:
        """Roughly how far one position upwards raises the low-voltage side."""
        return self.step_pu if self.on_low_side else -self.step_pu


@dataclass(frozen=True)
class TapChanger:
    """Transformers with one continuous tap, which holds `node` at an edge of the band, or stays at an end of its range.

    Every limit must hold at both edges. All changers of a study take the same edge.
    """

    windings: tuple[TapWinding, ...]
    node: int  # the low-voltage end of the first winding, and but for closed couplers that of the others
    vm_pu: float
    band_pu: float  # half of the dead band
    tap_min: float
    tap_max: float
    tap_pos: float  # at which the network's own sections stand

    @property
    def branches(self) -> tuple[str, ...]:
        return tuple(winding.branch for winding in self.windings)


@dataclass(frozen=True)
class VoltVar:
    """A new plant's injected Q by its own voltage: straight between the points, and flat outside them.

    It acts in each period that has sun, whatever is curtailed, and times `pv_share` after a fault.
    """

    vm_pu: tuple[float, ...]  # rising
    mvar_per_mw: tuple[float, ...]  # per MW installed; never rising


VOLT_VAR_CURVES = {
    "ieee1547-a": VoltVar((0.9, 1.0, 1.1), (0.25, 0.0, -0.25)),
    "ieee1547-b": VoltVar((0.92, 0.98, 1.02, 1.08), (0.44, 0.0, 0.0, -0.44)),
}
"""The default settings of IEEE 1547-2018, for its categories A and B."""
