"""A plan's answer to "what would buy more?"."""

import math
from typing import Any

from hcopt.study import Plan

_WORDS = "limit", "element", "change"


def quoted_relief(plan: Plan, inputs_sha256: str) -> dict[str, Any] | None:
    """None unless it is as hcopt writes it, for this study and these capacities."""
    relief = plan.details.get("relief")
    if not isinstance(relief, dict) or relief.get("inputs_sha256") != inputs_sha256:
        return None
    gains, total_mw = relief.get("gains"), relief.get("total_mw")
    is_whole = (
        isinstance(gains, list)
        and all(map(_is_gain, gains))
        and type(relief.get("untried")) is int
        and isinstance(relief.get("method"), str)
    )
    return relief if is_whole and isinstance(total_mw, float) and math.isclose(total_mw, plan.total_mw) else None


def untried_words(count: int) -> str:
    limits = "1 limit that binds was" if count == 1 else f"{count:,} limits that bind were"
    return f"{limits} not tried alone, to keep within the time." if count else ""


def _is_gain(gain: Any) -> bool:
    return (
        isinstance(gain, dict)
        and all(isinstance(gain.get(key), str) for key in _WORDS)
        and isinstance(gain.get("gain_mw"), float)
    )
