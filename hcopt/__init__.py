"""N-1 PV hosting capacity of radial distribution networks."""

import importlib
from typing import TYPE_CHECKING, Any

from hcopt.errors import InputError, NoPlanError

if TYPE_CHECKING:
    from hcopt.api.apply_plan import apply_plan
    from hcopt.api.batch import batch
    from hcopt.api.bench import bench
    from hcopt.api.capacity_map import CapacityMap, capacity_map
    from hcopt.api.certify import certify, write_model
    from hcopt.api.compare import Scenario, compare
    from hcopt.api.fine_tune import FineTuning, fine_tune
    from hcopt.api.init import init
    from hcopt.api.inputs import load_study
    from hcopt.api.inspect import Inspection, inspect
    from hcopt.api.pages import write_comparison, write_report
    from hcopt.api.screen import screen
    from hcopt.api.verify import Verification, verify
    from hcopt.batching.summary import BatchResult
    from hcopt.benching.results import Bench, BenchRun
    from hcopt.report.text import describe
    from hcopt.screening.capacity_map import BusCapacity
    from hcopt.study import Plan, Study
    from hcopt.verification import Breach

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "Bench",
    "BenchRun",
    "Breach",
    "BusCapacity",
    "CapacityMap",
    "FineTuning",
    "InputError",
    "Inspection",
    "NoPlanError",
    "Plan",
    "Scenario",
    "Study",
    "Verification",
    "apply_plan",
    "batch",
    "bench",
    "capacity_map",
    "certify",
    "compare",
    "describe",
    "fine_tune",
    "init",
    "inspect",
    "load_study",
    "screen",
    "verify",
    "write_comparison",
    "write_model",
    "write_report",
]

# The numerical libraries take seconds to import, so a name is fetched when it is first used.
_HOMES = {
    "BatchResult": "batching.summary",
    "Bench": "benching.results",
    "BenchRun": "benching.results",
    "Breach": "verification",
    "BusCapacity": "screening.capacity_map",
    "CapacityMap": "api.capacity_map",
    "FineTuning": "api.fine_tune",
    "Inspection": "api.inspect",
    "Plan": "study",
    "Scenario": "api.compare",
    "Study": "study",
    "Verification": "api.verify",
    "apply_plan": "api.apply_plan",
    "batch": "api.batch",
    "bench": "api.bench",
    "capacity_map": "api.capacity_map",
    "certify": "api.certify",
    "compare": "api.compare",
    "describe": "report.text",
    "fine_tune": "api.fine_tune",
    "init": "api.init",
    "inspect": "api.inspect",
    "load_study": "api.inputs",
    "screen": "api.screen",
    "verify": "api.verify",
    "write_comparison": "api.pages",
    "write_model": "api.certify",
    "write_report": "api.pages",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hcopt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hcopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
