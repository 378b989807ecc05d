"""How each study of a batch ended."""

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from hcopt.runtime.cells import as_text

SUMMARY_FORMAT = 1


@dataclass(frozen=True)
class BatchResult:
    """A study is "kept" if an earlier run's plan still answers it, and "not run" if the batch was stopped first."""

    name: str
    status: Literal["done", "kept", "bad input", "no plan", "failed", "not run"]
    total_mw: float | None = None
    message: str = ""

    @property
    def has_plan(self) -> bool:
        """Whether it is "done" or "kept"."""
        return self.total_mw is not None


def summary_csv(results: Iterable[BatchResult]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("study", "status", "total_mw", "message", "format"))
    for result in results:
        total_mw = "" if result.total_mw is None else f"{result.total_mw:.6f}"
        writer.writerow((as_text(result.name), result.status, total_mw, as_text(result.message), SUMMARY_FORMAT))
    return text.getvalue()
