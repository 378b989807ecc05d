"""Good plans, fast."""

from hcopt.screening.planner import Progress, Screened, find_plan, first_critical_periods

__all__ = ["Progress", "Screened", "find_plan", "first_critical_periods"]
