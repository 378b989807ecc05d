"""Good plans, fast."""

from hcopt.screening.as_built import first_critical_periods
from hcopt.screening.planner import Screened, find_plan
from hcopt.screening.search import Progress
from hcopt.screening.stopping import MaxEvaluations, Stalled

__all__ = ["MaxEvaluations", "Progress", "Screened", "Stalled", "find_plan", "first_critical_periods"]
