"""One thing that a plan breaks."""

from dataclasses import dataclass
from typing import Literal

Rule = Literal[
    "capacity",
    "reactive power",
    "curtailment",
    "topology",
    "restoration",
    "switching",
    "storage",
    "charging",
    "high voltage",
    "low voltage",
    "loading",
    "export",
    "voltage change",
    "voltage unbalance",
    "no solution",
]


@dataclass(frozen=True)
class Breach:
    """A state that breaks several limits is listed once, with the worst of them."""

    rule: Rule
    message: str
    period: int | None = None
    fault: str | None = None

    def __str__(self) -> str:
        where = [] if self.period is None else [f"period {self.period}"]
        where += [f"fault on {self.fault}"] if self.fault else []
        return f"{', '.join(where)}: {self.message}" if where else self.message
