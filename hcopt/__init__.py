"""N-1 PV hosting capacity of radial distribution networks."""

import importlib
from typing import TYPE_CHECKING, Any

from hcopt.errors import InputError, NoPlanError

if TYPE_CHECKING:
    from hcopt.api.apply_plan import apply_plan
    from hcopt.api.certify import certify, write_model
    from hcopt.api.compare import Scenario, compare
    from hcopt.api.inputs import load_study
    from hcopt.api.inspect import Inspection, inspect
    from hcopt.api.screen import screen
    from hcopt.api.verify import Verification, verify
    from hcopt.report.text import describe
    from hcopt.study import Plan, Study
    from hcopt.verification import Breach

__version__ = "0.1.0"

__all__ = [
    "Breach",
    "InputError",
    "Inspection",
    "NoPlanError",
    "Plan",
    "Scenario",
    "Study",
    "Verification",
    "apply_plan",
    "certify",
    "compare",
    "describe",
    "inspect",
    "load_study",
    "screen",
    "verify",
    "write_model",
]

# The numerical libraries take seconds to import, so a name is fetched when it is first used.
_HOMES = {
    "Breach": "verification",
    "Inspection": "api.inspect",
    "Plan": "study",
    "Scenario": "api.compare",
    "Study": "study",
    "Verification": "api.verify",
    "apply_plan": "api.apply_plan",
    "certify": "api.certify",
    "compare": "api.compare",
    "describe": "report.text",
    "inspect": "api.inspect",
    "load_study": "api.inputs",
    "screen": "api.screen",
    "verify": "api.verify",
    "write_model": "api.certify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hcopt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hcopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
