"""Tap settings and step tables: those that pandapower passes over, and those that it cannot work out."""

from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from hcopt.readers.findings import Findings
from hcopt.readers.networks.columns import cells, in_service, is_set, named, numbers
from hcopt.readers.networks.values import refuse_elements

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
RATIO_TYPES = ("Ratio", "Symmetrical")


class _Changers:
    """The first (`tap`) or the second (`tap2`) changer of each transformer in a table."""

    def __init__(self, net: Any, kind: str, tap: str) -> None:
        table = net[kind]
        self.kind, self.tap, self.table = kind, tap, table
        self.position, self.neutral, self.lowest, self.highest, self.step_percent, self.step_degree = (
            numbers(table, f"{tap}_{name}") for name in ("pos", "neutral", "min", "max", "step_percent", "step_degree")
        )
        self.has_side = cells(table, f"{tap}_side").isin(SIDES[kind])
        self.tabular = is_set(table, f"{tap}_dependency_table")
        self.by_ratio = cells(table, f"{tap}_changer_type").isin(RATIO_TYPES) & ~self.tabular
        self.ideal = cells(table, f"{tap}_changer_type").isin(["Ideal"]) & ~self.tabular
        self.at_star_point = is_set(table, "tap_at_star_point")

    def faults(self) -> Iterator[tuple[pd.Series, str, str]]:
        """Which rows give pandapower no phase shift, the column to mend, and why."""
        ideal = self.ideal & self.has_side
        has_percent, has_degree = self.step_percent.abs() > 0, self.step_degree.abs() > 0
        does_nothing = (self.position == self.neutral) & (self.step_percent == 0) & self.step_degree.notna()
        yield (
            ideal & self.at_star_point & ~does_nothing,
            "tap_at_star_point",
            "an ideal tap changer at the star point cannot be modelled; put it at the terminal",
        )
        ideal &= ~self.at_star_point
        for name, values in (("pos", self.position), ("neutral", self.neutral)):
            yield ideal & values.isna(), f"{self.tap}_{name}", "an ideal tap changer needs a number here"
        yield (
            ideal & ((has_percent & has_degree) | (self.step_percent.isna() & ~has_degree)),
            f"{self.tap}_step_degree",
            f"an ideal tap changer needs either this or {self.tap}_step_percent, and not both",
        )

    def ignored(self) -> Iterator[tuple[pd.Series, str]]:
        """Which rows have a position that may not be neutral and has no effect, and why."""
        centred_on_zero = (self.position == 0) & ~((self.lowest + self.highest).abs() > 0)
        moved = self.position.notna() & (self.position != self.neutral) & ~(self.neutral.isna() & centred_on_zero)
        moved &= in_service(self.table)
        if (self.kind, self.tap) == ("trafo3w", "tap2"):
            yield moved, "for three windings"
            return
        typed = self.by_ratio | self.ideal | self.tabular
        yield moved & ~typed, f'without a {self.tap}_changer_type ("Ratio", "Symmetrical" or "Ideal") or a tap table'
        yield moved & typed & ~self.has_side, f"without a {self.tap}_side ({', '.join(SIDES[self.kind])})"
        moved &= self.by_ratio
        yield moved & self.neutral.isna(), f"without a {self.tap}_neutral"
        yield moved & ~(self.step_percent.abs() > 0), f"without a {self.tap}_step_percent"
        yield moved & self.at_star_point & self.step_degree.isna(), "at the star point without a tap_step_degree"


def _changers(net: Any) -> list[_Changers]:
    return [_Changers(net, kind, tap) for kind in SIDES for tap in ("tap", "tap2") if f"{tap}_pos" in net[kind]]


def refuse_unsound_taps(net: Any, findings: Findings) -> None:
    for changers in _changers(net):
        for wrong, column, message in changers.faults():
            refuse_elements(findings, changers.kind, wrong, column, message)
    for kind in SIDES:
        _refuse_missing_steps(net, kind, "tap_dependency_table", "tap_pos", "trafo_characteristic_table", findings)
    _refuse_missing_steps(net, "shunt", "step_dependency_table", "step", "shunt_characteristic_table", findings)


def _refuse_missing_steps(net: Any, kind: str, flag: str, step: str, source: str, findings: Findings) -> None:
    """For a transformer, pandapower would take 1 for each value that is missing."""
    table, steps = net[kind], net.get(source)
    steps = steps if isinstance(steps, pd.DataFrame) else pd.DataFrame()
    known = set(zip(numbers(steps, "id_characteristic"), numbers(steps, "step"), strict=True))
    wanted = zip(numbers(table, "id_characteristic_table"), numbers(table, step), strict=True)
    missing = is_set(table, flag) & in_service(table) & [row not in known for row in wanted]
    refuse_elements(findings, kind, missing, flag, f"{source} has no row for its id_characteristic_table and {step}")


def note_taps(net: Any, regulating: Collection[int], findings: Findings) -> None:
    """`regulating` are the transformers whose taps the study moves."""
    for changers in _changers(net):
        kind, tap, position = changers.kind, changers.tap, changers.position
        for idle, cause in changers.ignored():
            if idle.any():
                findings.note(f"As in pandapower, {tap}_pos is ignored {cause}: {named(kind, idle)}.")
        if (beyond := (position < changers.lowest) | (position > changers.highest)).any():
            findings.note(f"{tap}_pos is outside {tap}_min to {tap}_max, and is not moved: {named(kind, beyond)}.")
        curve = numbers(changers.table, "id_characteristic_table").where(changers.tabular)
        if (shared := curve.map(position.groupby(curve).nunique()) > 1).any():
            findings.note(
                "As in pandapower, transformers that share an id_characteristic_table all take the values of one "
                f"{tap}_pos, though theirs differ: {named(kind, shared)}. Give each an id of its own."
            )
    for kind in SIDES:
        fixed = in_service(net[kind]) & ~net[kind].index.isin(regulating if kind == "trafo" else ())
        for flag in ("autoTap", "oltc"):
            if (automatic := is_set(net[kind], flag) & fixed).any():
                findings.note(
                    f"Automatic tap changers ({flag}) do not regulate, and stay where the file has them: "
                    f"{named(kind, automatic)}."
                )
