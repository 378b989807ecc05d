"""From a study file, a network and a caller's settings to checked `Settings`."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from hcopt import examples
from hcopt.readers.findings import Findings, quoted, refusal, suggestion
from hcopt.readers.networks.loading import is_named_network, is_net
from hcopt.readers.settings import ENTRIES, SECTIONS, Settings
from hcopt.readers.size_limits import MOST_STUDY_BYTES
from hcopt.readers.text import TOO_DEEP, decode, read_bytes, require_shallow

PATH_KEYS = (
    ("network",),
    ("profiles", "file"),
    ("profiles", "pv"),
    ("profiles", "pv", "file"),
    ("pv", "sites"),
    ("ev", "sessions"),
)
PERIOD_SOURCES = ("file", "periods", "from_network")
EXAMPLE_PREFIX = "example:"


@dataclass(frozen=True)
class Document:
    """A study's keys as they were given. Paths lead from the working folder."""

    name: str
    file: str
    keys: dict[str, Any]
    bare: bool  # a network in place of a study


def read_document(source: Any, overrides: Mapping[str, Any] | None) -> Document:
    if overrides is not None and not isinstance(overrides, Mapping):
        raise refusal("settings", "", f"must be a mapping with the shape of a study file, not {quoted(overrides)}")
    overrides = _with_branch_limits(overrides or {})
    if is_net(source):
        name = source.get("name")
        keys = _merged({"network": source}, overrides)
        return Document(name if name and isinstance(name, str) else "network", "settings", keys, bare=True)
    if not isinstance(source, str | os.PathLike) or "\0" in str(source):
        raise refusal("", "", f"expected a study's or a network's path, or a pandapower net, not {quoted(source)}")
    text = os.fspath(source)
    path = _example(text) if text.startswith(EXAMPLE_PREFIX) else Path(text)
    if path.suffix.lower() != ".toml":
        name = text.partition(":")[2] if is_named_network(text) else path.stem
        return Document(name, "settings" if overrides else text, _merged({"network": text}, overrides), bare=True)
    keys = _with_branch_limits(_parse_toml(path))
    change_paths(keys, lambda written: _beside(path, written))
    return Document(path.stem, text, _merged(keys, overrides), bare=False)


def _with_branch_limits(keys: Mapping[str, Any]) -> dict[str, Any]:
    """`[faults.branches]` is a table of limits, as under `[limits]`; a word or a list there names the faults."""
    faults = keys.get("faults")
    if not isinstance(faults, Mapping) or not isinstance(faults.get("branches"), Mapping) or "branch_limits" in faults:
        return dict(keys)
    return {**keys, "faults": {"branch_limits" if key == "branches" else key: item for key, item in faults.items()}}


def change_paths(keys: dict[str, Any], change: Callable[[str], str]) -> None:
    for *sections, key in PATH_KEYS:
        holder: Any = keys
        for section in sections:
            holder = holder.get(section) if isinstance(holder, dict) else None
        value = holder.get(key) if isinstance(holder, dict) else None
        if isinstance(value, str | os.PathLike) and str(value).strip() and not is_named_network(value):
            holder[key] = change(os.fspath(value))


def _beside(study: Path, written: str) -> str:
    return str(study.parent / os.path.expanduser(written.replace("\\", "/").replace("\0", "?")))  # noqa: PTH111


def _example(source: str) -> Path:
    name, studies = source.removeprefix(EXAMPLE_PREFIX), examples.studies()
    if name not in studies:
        raise refusal(source, "", f"no such example; there are {', '.join(studies)}")
    return studies[name]


def _parse_toml(path: Path) -> dict[str, Any]:
    text, guessed = decode(read_bytes(path, MOST_STUDY_BYTES), str(path))
    try:
        keys = tomllib.loads(text)
    except RecursionError:
        raise refusal(str(path), "", TOO_DEEP) from None
    except ValueError as error:
        raise refusal(str(path), "", f"is not valid TOML: {error}{_offending_line(text, str(error))}") from None
    require_shallow(keys, str(path))
    if guessed and not repr(keys).isascii():
        raise refusal(str(path), "", "is not UTF-8, so its letters beyond ASCII cannot be told; save it as UTF-8")
    return keys


def _offending_line(text: str, message: str) -> str:
    number = message.rpartition("at line ")[2].partition(",")[0]
    lines = text.split("\n")
    if not number.isdigit() or int(number) > len(lines):
        return ""
    line = lines[int(number) - 1]
    return f": {quoted(line)}" + ("; write a path with / in place of \\" if "\\" in line else "")


def _merged(keys: Mapping[str, Any], overrides: Mapping[str, Any], section: tuple[str, ...] = ()) -> dict[str, Any]:
    """Sections are merged key by key, and None takes a key away."""
    merged = dict(keys)
    if section == ("profiles",) and any(key in overrides for key in PERIOD_SOURCES):
        merged = {key: value for key, value in merged.items() if key not in PERIOD_SOURCES}
    for key, value in overrides.items():
        if value is None:
            merged.pop(key, None)
        elif (*section, key) in SECTIONS and isinstance(value, Mapping):
            earlier = merged.get(key)
            merged[key] = _merged(earlier if isinstance(earlier, Mapping) else {}, value, (*section, key))
        else:
            merged[key] = value
    return merged


def check_keys(document: Document, findings: Findings) -> tuple[Settings, set[str]]:
    """The settings without the keys that are wrong, so that the rest can be checked too, and those keys' names."""
    keys = copy_keys(document.keys)
    if isinstance(keys.get("storage"), pd.DataFrame):
        keys["storage"] = keys["storage"].to_dict("records")
    spoiled: set[str] = set()
    while True:
        try:
            return Settings.model_validate(keys), spoiled
        except ValidationError as error:
            faults = error.errors()
        newer = [fault for fault in faults if fault["loc"] == ("format",) and fault["type"] == "value_error"]
        if newer:  # its other keys may well be right
            raise refusal(findings.file, "format", _describe(newer[0]))
        for fault in faults:
            where = _key_name(fault["loc"])
            if where not in spoiled:
                findings.refuse(where, _describe(fault))
            spoiled.add(where)
            _remove(keys, fault["loc"][:-1] if fault["type"] == "missing" else fault["loc"])


def copy_keys(value: Any) -> Any:
    """Copies the containers, and shares the nets and tables in them."""
    if isinstance(value, Mapping) and not is_net(value):
        return {key: copy_keys(item) for key, item in value.items()}
    return [copy_keys(item) for item in value] if isinstance(value, list | tuple) else value


def _key_name(location: tuple[int | str, ...]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).removeprefix(".")


def _remove(holder: Any, location: tuple[int | str, ...]) -> None:
    """Takes away the innermost key on the way to `location`. A list keeps its positions."""
    key, rest = location[0], location[1:]
    if isinstance(holder, dict):
        key = next((own for own in holder if own == key or str(own) == key), key)
    child = holder[int(key)] if isinstance(holder, list) else holder.get(key)
    if rest and child and isinstance(child, list if isinstance(rest[0], int) else dict):
        _remove(child, rest)
    elif isinstance(holder, list):
        holder[int(key)] = None
    else:
        holder.pop(key, None)


def _describe(fault: Any) -> str:
    kind, location = fault["type"], fault["loc"]
    if kind == "extra_forbidden":
        return f"unknown key{_intended_key(location)}"
    if kind == "missing":
        return "is missing"
    if kind == "model_type":
        return f"must be a section of keys, not {quoted(fault['input'])}"
    if location == ("storage",):
        return "must be a list of batteries: write [[storage]] above each"
    if location == ("tap_changer",):
        return 'must be a list: write [[tap_changer]] above each, or tap_changers = "from_network" at the top'
    message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "must be").split(", unable to")[0]
    demand, separator, hint = message.partition("; ")
    return f"{demand} (it is {quoted(fault['input'])}){separator}{hint}"


def _intended_key(location: tuple[int | str, ...]) -> str:
    *path, key = (part for part in location if isinstance(part, str))
    if tuple(path) not in SECTIONS:
        if path[1] == "levels" and key.isdigit():
            return f'; write a level with a decimal point in quotes, as "{path[2]}.{key}"'
        known = ENTRIES[path[1]].model_fields
        return suggestion(key, known) or f"; the keys here are {', '.join(known)}"
    own = SECTIONS[tuple(path)].model_fields
    homes = [section for section, keys in SECTIONS.items() if key in keys.model_fields]
    if homes and not suggestion(key, own, likeness=0.9):
        places = (f"under [{'.'.join(home)}]" if home else "at the top, above every section" for home in homes)
        return f" here; it belongs {' or '.join(places)}"
    return suggestion(key, own) or f"; the keys here are {', '.join(own)}"
