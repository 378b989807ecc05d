"""What a pandapower controller is and acts on, as data. A saved one is never made into an object, and none is run."""

import contextlib
import json
import re
from typing import Any, NamedTuple

import numpy as np

from hcopt.readers.networks.columns import in_service

_INDEX_KEYS = ("element_index", "tid", "output_element_index")  # by version and kind of controller
_TABLE_KEYS = ("element", "trafotable", "output_element")
_VOLTAGE_KEYS = ("vm_lower_pu", "vm_upper_pu", "vm_set_pu")


class TapControl(NamedTuple):
    table: str
    element: int
    side: str  # whose voltage is held
    vm_pu: float
    band_pu: float


def running_controllers(net: Any) -> list[Any]:
    if not (running := in_service(net.get("controller"))).any():
        return []
    table = net.controller[running]
    return list(table.get("object", table.get("controller", [None] * len(table))))


def plain_controller(controller: Any) -> str:
    """A text from which the other functions here read the same as from the controller."""
    if not tap_controls(controller):
        return describe_controller(controller)
    kind, fields = _kind_and_fields(controller)
    kept: dict[str, Any] = {key: _numbers(fields.get(key)) for key in _VOLTAGE_KEYS}
    kept["element_index"] = [int(index) for index in _numbers(_first(fields, _INDEX_KEYS))]
    kept |= {"element": _first(fields, _TABLE_KEYS), "side": fields["side"]}
    return json.dumps({"_class": kind, "_object": kept})


def describe_controller(controller: Any) -> str:
    """As "DiscreteTapControl of trafo 0", from the object, its saved form, or such a description."""
    controller = _decoded(controller)
    if controller is None or isinstance(controller, str | float):
        return controller[:100] if isinstance(controller, str) else "unknown"
    kind, fields = _kind_and_fields(controller)
    table, index = _first(fields, _TABLE_KEYS), _first(fields, _INDEX_KEYS)
    if not isinstance(table, str):
        return kind[:50]
    indices = re.findall(r"(?<![\w.])\d+", str(index.get("_object") if isinstance(index, dict) else index))
    return f"{kind[:50]} of {table[:20]} {'/'.join(indices[:3])}{'/...' * (len(indices) > 3)}".strip()


def tap_controls(controller: Any) -> list[TapControl]:
    """One for each transformer of a discrete or a continuous tap controller. None for any other controller."""
    fields = _kind_and_fields(controller)[1]
    table, side, indices = _first(fields, _TABLE_KEYS), fields.get("side"), _numbers(_first(fields, _INDEX_KEYS))
    lower, upper, set_point = (_numbers(fields.get(key)) for key in _VOLTAGE_KEYS)
    if not (lower and upper):
        lower = upper = set_point
    is_whole = {len(lower), len(upper)} <= {1, len(indices)} and all(map(float.is_integer, indices))
    if not (isinstance(table, str) and isinstance(side, str) and indices and is_whole):
        return []
    rows = np.transpose(np.broadcast_arrays(indices, lower, upper)).tolist()
    return [
        TapControl(table[:20], int(index), side, round((low + high) / 2, 12), round((high - low) / 2, 12))
        for index, low, high in rows
    ]


def _kind_and_fields(controller: Any) -> tuple[str, dict[str, Any]]:
    controller = _decoded(controller)
    if isinstance(controller, dict):
        kind, fields = str(controller.get("_class", "unknown")), _decoded(controller.get("_object"))
    else:
        kind, fields = type(controller).__name__, getattr(controller, "__dict__", None)
    return kind, fields if isinstance(fields, dict) else {}


def _first(fields: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((fields[key] for key in keys if key in fields), None)


def _numbers(value: Any) -> list[float]:
    """Of a number or an array, perhaps in the wrapper in which NumPy's are saved. Empty for anything else."""

    def unwrapped(item: Any) -> Any:
        return _decoded(item.get("_object")) if isinstance(item, dict) else item

    value = unwrapped(value)
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        found = np.array(list(map(unwrapped, value)) if isinstance(value, list) else value, float).ravel()
        return found.tolist() if np.isfinite(found).all() else []
    return []


def _decoded(value: Any) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(value) if isinstance(value, str) else value
    return value
