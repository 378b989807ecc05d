"""How far limits are broken, and how much of that is tolerated.

An excess is voltage in units of 0.1 p.u., or loading in units of 100 %.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.verification.breach import Breach, Rule

ROUNDING = 1e-4  # 0.00001 p.u., or 0.01 % loading
_GROWTH = 1e-2  # of a violation that exists as built: 0.001 p.u., or 1 % loading
_NO_VIOLATION = 1e-8  # an excess as built
_EQUAL_SUMS = 1e-4
_NO_DIRECTION_MW = 1e-7  # a power below this is rounding, and counts as forward


class Replayed(NamedTuple):
    breaches: list[Breach]
    states: int
    # The period and fault of each state that keeps only its upper voltage limit, and would otherwise break another.
    unjudged: list[tuple[int, str | None]]
    tolerated: int  # states that break a limit, but no more than is tolerated


class LimitGroup(NamedTuple):
    rule: Rule
    elements: Sequence[str]
    limits: Floats
    unit: float  # what an excess of 1 adds to the value
    form: str


def network_limits(
    buses: Sequence[str],
    vm_pu: tuple[Floats, Floats],
    branches: Sequence[str],
    loading_percent: Floats,
    sources: Sequence[str],
    export_mw: tuple[float, float],
) -> list[LimitGroup]:
    """High and low voltage, loading with the active power forward and in reverse, and export.

    `vm_pu` has the lowest and the highest, and `export_mw` the cap and the excess export that counts as 100 %.
    """
    return [
        LimitGroup("high voltage", buses, vm_pu[1], 0.1, "{:.5f} p.u."),
        LimitGroup("low voltage", buses, vm_pu[0], -0.1, "{:.5f} p.u."),
        *[LimitGroup("loading", branches, loading_percent, 100.0, "{:.2f} %")] * 2,
        LimitGroup("export", sources, np.full(len(sources), export_mw[0]), export_mw[1], "{:.4f} MW"),
    ]


def network_values(vm_pu: Floats, loading_percent: Floats, p_mw: Floats, export_mw: Floats) -> list[Floats]:
    """In the order of `network_limits`."""
    forward = p_mw >= -_NO_DIRECTION_MW
    return [vm_pu, vm_pu, *(np.where(way, loading_percent, np.nan) for way in (forward, ~forward)), export_mw]


class ExcessTable:
    """The limits of a state. Those on high voltage come first."""

    def __init__(self, groups: Sequence[LimitGroup]) -> None:
        self._groups = groups
        self._limits = np.concatenate([group.limits for group in groups])
        self._units = np.concatenate([np.full(len(group.limits), group.unit) for group in groups])

    def excess_of(self, values: Sequence[Floats]) -> Floats:
        """Values are by group, and NaN where there is none."""
        return np.nan_to_num((np.concatenate(values) - self._limits) / self._units, nan=-1.0, neginf=-1.0)

    def allowance(self, as_built: Sequence[Floats | None]) -> Floats:
        """From the excess with each restoration as built, or None for no solution. Strict limits have no such state."""
        if solved := [excess.clip(0) for excess in as_built if excess is not None]:
            least = min(excess.sum() for excess in solved)
            worst = np.max([excess for excess in solved if excess.sum() <= least + _EQUAL_SUMS], axis=0)
            return np.where(worst > _NO_VIOLATION, worst + _GROWTH, 0.0)
        # With no solution as built, only the upper voltage limit is left.
        return np.where(np.arange(len(self._limits)) < len(self._groups[0].limits), 0.0, np.inf if as_built else 0.0)

    def breach(self, excess: Floats, allowed: Floats, period: int, fault: str | None) -> Breach:
        """Names the limit that is broken most."""
        position = worst = int((excess - allowed).argmax())
        for group in self._groups:
            if position < len(group.elements):
                break
            position -= len(group.elements)
        value, most = (group.form.format(group.limits[position] + group.unit * own[worst]) for own in (excess, allowed))
        bound = "tolerated" if allowed[worst] else "the limit"
        message = f"{group.rule} at {group.elements[position]} is {value}, and {most} is {bound}"
        if others := int((excess - allowed > ROUNDING).sum()) - 1:
            message += f" ({others} more broken in this state)"
        return Breach(group.rule, message, period, fault)


def change_breach(
    changes_pu: Sequence[Floats | None], buses: Sequence[object], most_percent: float, period: int
) -> Breach | None:
    """`changes_pu` has each bus's at each band edge, or None where there is no solution without the new PV."""
    solved = [abs(change) for change in changes_pu if change is not None]
    percent = 100 * np.nan_to_num([np.zeros(len(buses)), *solved]).max(axis=0)
    if len(solved) < len(changes_pu):
        return Breach("voltage change", "the power flow has no solution when the new PV drops out", period)
    if percent.max() <= most_percent + 10 * ROUNDING:
        return None
    moves = f"bus {buses[percent.argmax()]} moves by {percent.max():.3f} % when the new PV drops out"
    return Breach("voltage change", f"{moves}, and {most_percent:g} % is the limit", period)
