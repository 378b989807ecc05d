"""pandapower's JSON and Excel files, old and new, read as plain data.

pandapower's own readers import the modules that a file names and build their objects. These take only tables and
scalars from the file, and leave it to pandapower to bring an old format up to date.
"""

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray

from hcopt.readers.findings import Findings, foreign_code, listing, quoted, refusal
from hcopt.readers.networks.controllers import plain_controller
from hcopt.readers.networks.empty import empty_net, empty_table, is_standard_table
from hcopt.readers.networks.values import check_indices_and_flags
from hcopt.readers.text import parse_json, require_shallow
from hcopt.readers.workbook import read_sheets

SCALARS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
UNUSED_TABLES = re.compile(r"_.*|res_.*|.*std_types.*|.*cost|measurement|group|dtypes|parameters|.*characteristic")
PLAIN_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(32|64)")
NULLABLE_DTYPE = re.compile(r"U?Int(32|64)|boolean")
INDEX = re.compile(r"\s*\d+(\.0)?\s*")
NOT_A_NET = "is not a pandapower network"


def read_json(text: str, findings: Findings) -> Any:
    file = findings.file
    document = parse_json(text, file)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
        document = parse_json(document, file) if isinstance(document, str) else document
    if not isinstance(document, dict) or "bus" not in document:
        is_plan = isinstance(document, dict) and "pv_mw" in document
        raise refusal(file, "", f"{NOT_A_NET}: {'it is a plan' if is_plan else 'it has no bus table'}")
    require_shallow(document, file)
    items: dict[str, Any] = {}
    for name, value in document.items():
        with findings.gathering(), foreign_code(file, f"its {name[:40]} is damaged"):
            items |= _json_items(name, value, file)
    if any(problem.file == file for problem in findings.problems):
        findings.raise_problems()
    return _updated_net(items, findings)


def _json_items(name: str, value: Any, file: str) -> dict[str, Any]:
    if name in SCALARS:
        return {name: _scalar(value)}
    if name == "parameters" and isinstance(value, dict) and "parameter" in value:
        return {key: _scalar(item) for key, item in value["parameter"].items() if key in SCALARS}
    if name == "user_pf_options":
        return {name: {key: _scalar(item) for key, item in (value or {}).items()}}
    if name == "profiles" and isinstance(value, dict):
        return {name: {kind: _json_table(table, file, name) for kind, table in value.items() if _is_frame(table)}}
    if UNUSED_TABLES.fullmatch(name):
        return {}
    if _is_frame(value):
        return {name: _json_table(value, file, name)}
    if is_standard_table(name) or (name.endswith("_geodata") and "_class" not in value):
        if "_class" in value:
            raise refusal(file, name, "is not a table")
        return {name: _plain(pd.DataFrame(value), {})}  # before pandapower 1.6: {column: {index: value}}
    return {}


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _scalar(value: Any) -> Any:
    """NumPy's scalars are saved in a wrapper."""
    if not isinstance(value, dict):
        return value
    inner, kind = value.get("_object"), str(value.get("_class"))
    if kind.startswith("bool"):
        return inner in (True, "true", "True")
    return float(inner) if kind.startswith(("float", "int")) and inner is not None else None


def _json_table(frame: dict[str, Any], file: str, name: str) -> pd.DataFrame:
    content = parse_json(frame["_object"], file, name)
    if frame.get("orient") == "split":
        table = pd.DataFrame(content["data"], index=content["index"], columns=content["columns"], dtype=object)
    else:
        table = pd.DataFrame(content, dtype=object)
    dtypes = frame.get("dtype")
    return _plain(table, dtypes if isinstance(dtypes, dict) else {})


def read_excel(data: bytes, findings: Findings) -> Any:
    sheets = read_sheets(data, findings.file)
    if not sheets.get("bus") or not sheets.get("parameters"):
        raise refusal(findings.file, "", f"{NOT_A_NET}: it needs the sheets 'bus' and 'parameters'")
    with foreign_code(findings.file, NOT_A_NET):
        tables = {name: _sheet_table(name, rows, findings.file) for name, rows in sheets.items() if rows}
        parameters = tables["parameters"]
        scalars = parameters["parameter"] if "parameter" in parameters else parameters.iloc[0]
        items: dict[str, Any] = {key: value for key, value in scalars.items() if key in SCALARS}
        dtypes: dict[str, dict[str, str]] = {}
        for row in tables["dtypes"].itertuples() if "dtypes" in tables else ():
            dtypes.setdefault(row.element, {})[row.column] = row.dtype
        for name, table in tables.items():
            if name == "user_pf_options":
                items[name] = table.iloc[0].dropna().to_dict() if len(table) else {}
            elif name.endswith("_profiles"):
                items.setdefault("profiles", {})[name.removesuffix("_profiles")] = _plain(table, {})
            elif name != "line_geodata" and not UNUSED_TABLES.fullmatch(name):
                items[name] = _plain(table, dtypes.get(name, {}))
    return _updated_net(items, findings)


def _sheet_table(name: str, rows: list[tuple[Any, ...]], file: str) -> pd.DataFrame:
    header, body = rows[0], []
    for number, written in enumerate(rows[1:], start=2):
        row = [None if isinstance(cell, str) and not cell.strip() else cell for cell in written]
        if any(cell is not None for cell in row):
            if is_standard_table(name) and not UNUSED_TABLES.fullmatch(name) and not INDEX.fullmatch(str(row[0])):
                what = "is empty" if row[0] is None else f"holds {quoted(row[0])}"
                raise refusal(file, f"sheet {name}, row {number}", f"the first cell {what}; it must be the index")
            body.append([*row, *[None] * len(header)][: len(header)])
    table = pd.DataFrame([row[1:] for row in body], index=[row[0] for row in body], columns=header[1:], dtype=object)
    return table.loc[:, table.columns.notna()]


def _plain(table: pd.DataFrame, dtypes: Mapping[str, Any]) -> pd.DataFrame:
    """With a whole-number index, the stated types where they lose nothing, and no saved objects."""
    with contextlib.suppress(ValueError, TypeError):
        table.index = pd.Index([int(str(label).removesuffix(".0")) for label in table.index], dtype="int64")
    columns = {}
    for name, cells in zip(table.columns, table.to_numpy(object).T.tolist(), strict=True):
        if name == "geo":
            columns[name] = _objects(list(map(_geojson, cells)))
        elif name in ("object", "controller"):
            columns[name] = _objects(list(map(plain_controller, cells)))
        else:
            columns[name] = _typed([_scalar(cell) if cell == cell else None for cell in cells], str(dtypes.get(name)))
    return pd.DataFrame(columns, index=table.index)


def _objects(cells: list[Any]) -> NDArray[np.object_]:
    return np.fromiter(cells, object, len(cells))


def _typed(cells: list[Any], dtype: str) -> Any:
    if dtype == "object":
        return _objects(cells)
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if NULLABLE_DTYPE.fullmatch(dtype):
            return pd.array(cells, dtype)
        if PLAIN_DTYPE.fullmatch(dtype):
            typed = np.array(cells, dtype)
            if typed.ndim == 1 and (dtype.startswith("float") or typed.tolist() == cells):
                return typed
    return pd.Series(_objects(cells)).infer_objects().to_numpy()


def _geojson(value: Any) -> str | None:
    """Excel files hold it encoded twice."""
    with contextlib.suppress(ValueError, RecursionError):
        for _ in range(2):
            value = json.loads(value) if isinstance(value, str) else value
        if isinstance(value, dict) and "coordinates" in value:
            return json.dumps({"coordinates": value["coordinates"], "type": str(value.get("type"))})
    return None


def _updated_net(items: dict[str, Any], findings: Findings) -> Any:
    net = empty_net()
    controllers = items.pop("controller", net.controller)  # an old format's update would call the missing objects
    with foreign_code(findings.file, NOT_A_NET):
        tables = {name: _without_gaps(name, items[name], findings) for name in items if is_standard_table(name)}
        check_indices_and_flags(tables, findings.file)  # the update would make any cell true or false
    net.update(items | tables)
    with foreign_code(findings.file, "pandapower cannot bring it to its current format"):
        pp.convert_format(net, drop_invalid_geodata=True)
    net["controller"] = controllers
    return net


def _without_gaps(kind: str, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Without the rows that hold only an index, and with NaN for a missing whole number, which the update can take."""
    if (blank := table.isna().all(axis=1)).any():
        findings.note(f"Left out, as the row is blank: {kind} {listing(table.index[blank])}.")
        table = table[~blank].infer_objects()
    for column in table.columns.intersection(empty_table(kind).select_dtypes(np.integer).columns):
        if table[column].dtype == object:
            table[column] = table[column].where(table[column].notna(), np.nan)
    return table
