"""An answer to a study, and its file form."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hcopt.runtime.files import write_atomically
from hcopt.study.network import BusLabel

PLAN_FORMAT = 2
"""The newest. A plan that needs nothing of it is written in format 1, which an older hcopt reads."""

VISIBLE_MW = 5e-5
"""Less than this is shown as none."""


@dataclass(frozen=True)
class PlanPeriod:
    """Signs are pandapower's: PV is positive when it injects, storage and vehicles when they draw."""

    open: tuple[str, ...]  # every switchable branch that is open
    restorations: Mapping[str, str | tuple[str, ...]] = field(default_factory=dict)  # fault: the tie, or several
    pv_q_mvar: Mapping[int, float] = field(default_factory=dict)  # by bus
    storage_mva: tuple[complex, ...] = ()  # P + jQ, in the study's order
    ev_kw: Sequence[float] = ()  # in the study's order
    curtailed_mw: Mapping[int, float] = field(default_factory=dict)  # by bus: what is not fed in

    def ties(self, fault: str) -> tuple[str, ...]:
        """The branches that are closed after a fault."""
        ties = self.restorations.get(fault, ())
        return (ties,) if isinstance(ties, str) else tuple(ties)

    @property
    def format(self) -> int:
        """The oldest that can hold it."""
        several = any(not isinstance(ties, str) and len(ties) > 1 for ties in self.restorations.values())
        return 2 if several or any(self.curtailed_mw.values()) else 1

    def to_dict(self) -> dict[str, Any]:
        curtailed_mw = {str(bus): mw for bus, mw in self.curtailed_mw.items() if mw}
        return {
            "open": list(self.open),
            "restorations": {
                fault: ties if isinstance(ties, str) else ties[0] if len(ties) == 1 else list(ties)
                for fault, ties in self.restorations.items()
                if ties
            },
            **({"curtailed_mw": curtailed_mw} if curtailed_mw else {}),
            "pv_q_mvar": {str(bus): q_mvar for bus, q_mvar in self.pv_q_mvar.items()},
            "storage": [{"p_mw": power.real, "q_mvar": power.imag} for power in self.storage_mva],
            "ev_kw": [kw or 0 for kw in self.ev_kw],
        }


@dataclass(frozen=True)
class Plan:
    """Capacities by bus, and how the network is run in each period."""

    pv_mw: Mapping[BusLabel, float]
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
            "format": max((period.format for period in self.periods), default=1),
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
