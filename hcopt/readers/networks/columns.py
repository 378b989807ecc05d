"""A net's optional columns, which may be absent or hold anything."""

from typing import Any

import numpy as np
import pandas as pd

from hcopt.readers.findings import listing

POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# A limit lies strictly between these. pandapower writes the ends themselves where there is none.
STATED_VM_PU = (0.0, 2.0)
STATED_LOADING_PERCENT = (0.0, np.inf)


def cells(table: pd.DataFrame, column: str | int) -> pd.Series:
    """None where a cell is empty or holds no single value."""
    written = table[column] if column in table else [None] * len(table)
    plain = [cell if np.isscalar(cell) and cell == cell else None for cell in written]
    return pd.Series(plain, table.index, dtype=object)


def numbers(table: pd.DataFrame, column: str | int) -> pd.Series:
    """NaN where a cell holds no number."""
    return pd.to_numeric(cells(table, column), errors="coerce").astype(float)


def is_set(table: pd.DataFrame, column: str | int) -> pd.Series:
    """Whether each cell holds true, or a number other than 0."""
    return numbers(table, column).abs() > 0


def in_service(table: Any) -> pd.Series:
    if not isinstance(table, pd.DataFrame):
        return pd.Series([], dtype=bool)
    return numbers(table, "in_service").ne(0)


def load_model_columns(loads: pd.DataFrame) -> list[str]:
    """The shares of constant impedance and constant current."""
    return [column for column in loads if str(column).startswith("const_")]


def named(kind: str, chosen: pd.Series) -> str:
    """As "line 3, 7"."""
    return f"{kind} {listing(chosen.index[chosen].sort_values())}"


def elements(kind: str, chosen: pd.Series) -> str:
    """As `named`, or "every line"."""
    return f"every {kind}" if len(chosen) > 1 and chosen.all() else named(kind, chosen)


def span(values: pd.Series) -> str:
    """As "50", or "50 to 80"."""
    return " to ".join(dict.fromkeys((f"{values.min():g}", f"{values.max():g}")))
