"""What would buy more, as a part of a plan's details."""

from typing import Any

from hcopt.allocation.resources import Resources
from hcopt.certification.certificate import inputs_digest
from hcopt.numerics.arrays import Ints
from hcopt.runtime.clock import Clock
from hcopt.screening.relief import what_would_buy_more
from hcopt.states import Operation
from hcopt.study import Plan

_SHARE, _MOST_S = 0.03, 3.0  # of a time limit


def relief_reserve_s(clock: Clock) -> float:
    """What a search or a proof has to leave of its time."""
    return min(_SHARE * max(clock.remaining_s, 0.0), _MOST_S)


def relief_details(
    resources: Resources, operation: Operation, plan: Plan, critical: Ints, evaluations: int, clock: Clock
) -> dict[str, Any]:
    relief = what_would_buy_more(resources, operation, plan.details, critical, evaluations, clock)
    return {} if relief is None else {"relief": {**relief, "inputs_sha256": inputs_digest(resources.system.study)}}
