"""An answer to a study, and its file form."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hcopt.runtime.files import write_atomically

PLAN_FORMAT = 1

VISIBLE_MW = 5e-5
"""Less than this is shown as none."""


@dataclass(frozen=True)
class PlanPeriod:
    """Signs are pandapower's: PV is positive when it injects, storage and vehicles when they draw."""

    open: tuple[str, ...]  # every switchable branch that is open
    restorations: Mapping[str, str] = field(default_factory=dict)  # fault: the branch that is closed
    pv_q_mvar: Mapping[int, float] = field(default_factory=dict)  # by bus
    storage_mva: tuple[complex, ...] = ()  # P + jQ, in the study's order
    ev_kw: Sequence[float] = ()  # in the study's order

    def to_dict(self) -> dict[str, Any]:
        return {
            "open": list(self.open),
            "restorations": dict(self.restorations),
            "pv_q_mvar": {str(bus): q_mvar for bus, q_mvar in self.pv_q_mvar.items()},
            "storage": [{"p_mw": power.real, "q_mvar": power.imag} for power in self.storage_mva],
            "ev_kw": [kw or 0 for kw in self.ev_kw],
        }


@dataclass(frozen=True)
class Plan:
    """Capacities by bus, and how the network is run in each period."""

    pv_mw: Mapping[int, float]
    periods: tuple[PlanPeriod, ...]
    upper_bound_mw: float | None = None  # proven for the whole study
    details: Mapping[str, Any] = field(default_factory=dict)  # every other key of the file, as plain JSON values

    @property
    def total_mw(self) -> float:
        """The new PV of all sites together."""
        return float(sum(self.pv_mw.values()))

    def to_dict(self) -> dict[str, Any]:
        """The plan file's content."""
        return {
            "format": PLAN_FORMAT,
            "total_mw": self.total_mw,
            "upper_bound_mw": self.upper_bound_mw,
            "pv_mw": {str(bus): mw for bus, mw in self.pv_mw.items()},
            **self.details,
            "periods": [period.to_dict() for period in self.periods],
        }

    def to_json(self) -> str:
        """One line a period, which keeps a year's file small and readable."""
        document = self.to_dict()
        periods = ",\n".join(f"  {json.dumps(period, allow_nan=False)}" for period in document.pop("periods"))
        head = json.dumps(document, indent=1, allow_nan=False).removesuffix("\n}")
        return f'{head},\n "periods": [\n{periods}\n ]\n}}\n'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan file.

        Args:
            path: The .json file to write.
        """
        write_atomically(path, self.to_json())
