"""Good plans, fast."""

from hcopt.screening.planner import Progress, Screened, find_plan

__all__ = ["Progress", "Screened", "find_plan"]
