"""Good plans, fast."""

from hcopt.screening.as_built import first_critical_periods
from hcopt.screening.planner import Progress, Screened, find_plan

__all__ = ["Progress", "Screened", "find_plan", "first_critical_periods"]
