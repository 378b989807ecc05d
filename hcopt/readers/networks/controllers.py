"""What a pandapower controller is and acts on, in words. A saved one is never made into an object."""

import contextlib
import json
import re
from typing import Any

_INDEX_KEYS = ("element_index", "tid", "output_element_index")  # by version and kind of controller
_TABLE_KEYS = ("element", "trafotable", "output_element")


def describe_controller(controller: Any) -> str:
    """As "DiscreteTapControl of trafo 0", from the object, its saved form, or such a description."""
    controller = _decoded(controller)
    if controller is None or isinstance(controller, str | float):
        return controller[:100] if isinstance(controller, str) else "unknown"
    if isinstance(controller, dict):
        kind, fields = str(controller.get("_class", "unknown")), _decoded(controller.get("_object"))
    else:
        kind, fields = type(controller).__name__, getattr(controller, "__dict__", None)
    fields = fields if isinstance(fields, dict) else {}
    table, index = (next((fields[key] for key in keys if key in fields), None) for keys in (_TABLE_KEYS, _INDEX_KEYS))
    if not isinstance(table, str):
        return kind[:50]
    indices = re.findall(r"(?<![\w.])\d+", str(index.get("_object") if isinstance(index, dict) else index))
    return f"{kind[:50]} of {table[:20]} {'/'.join(indices[:3])}{'/...' * (len(indices) > 3)}".strip()


def _decoded(value: Any) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str) else value
    return value
