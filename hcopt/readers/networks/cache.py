"""Converted network files, kept on disk as JSON, so that reading one again need not wait for pandapower's import.

An entry is named by a hash of all that went into it, and is sealed with a hash of its text. One that is missing or
damaged, or a folder that cannot be written, only costs the time to convert the file again.
"""

import contextlib
import hashlib
import json
import os
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

from hcopt.errors import InputError
from hcopt.runtime.files import write_atomically
from hcopt.study import (
    Branch,
    Injections,
    Inventory,
    Network,
    Section,
    Source,
    Switch,
    Switchgear,
    TapChanger,
    TapWinding,
)

MOST_ENTRIES = 500
MOST_BYTES = 200_000_000
_LIBRARIES = ("pandapower", "pandas", "numpy", "scipy", "networkx", "openpyxl")


class Entry(NamedTuple):
    network: Network
    old_names: dict[str, str]
    notes: list[str]
    tap_changers: tuple[TapChanger, ...]


def _converter_digest() -> str | None:
    """Of the code that converts a network. None if the libraries' versions cannot be told."""
    package = Path(__file__).parents[2]
    sources = sorted(path for part in ("readers", "study") for path in (package / part).rglob("*.py"))
    try:
        versions = [sys.version, *map(metadata.version, _LIBRARIES)]
        return _digest(repr(versions).encode(), *(path.read_bytes() for path in sources)) if sources else None
    except (metadata.PackageNotFoundError, OSError):
        return None


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


_CONVERTER = _converter_digest()  # now, while the files are as they were imported


def entry_path(content: bytes, *choices: object) -> Path | None:
    """Where a file's conversion belongs, given all else that shapes it. None if no cache is kept."""
    if (folder := _folder()) is None or _CONVERTER is None:
        return None
    return folder / f"{_digest(_CONVERTER.encode(), content, repr(choices).encode())}.network"


def _folder() -> Path | None:
    setting = os.environ.get("HCOPT_NETWORK_CACHE", "").strip()
    if setting.lower() == "off":
        return None
    try:
        return (Path(setting) if setting else platformdirs.user_cache_path("hcopt") / "networks").expanduser()
    except RuntimeError:  # the user has no home
        return None


def fetch(path: Path, net: Any) -> Entry | None:
    """`net` becomes the network's, as the entry holds none."""
    try:
        seal, _, text = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if seal != _digest(path.name.encode(), text).encode():
        return None
    document = json.loads(text, object_hook=lambda value: complex(*value["j"]) if "j" in value else value)
    changers = tuple(map(_tap_changer, document["tap_changers"]))
    return Entry(_network(document["network"], net), document["old_names"], document["notes"], changers)


def store(path: Path, entry: Entry) -> None:
    """The oldest entries make room."""
    if not _runs_as_installed():
        return
    text = json.dumps(entry._asdict(), default=_plain).encode()
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # a network may be confidential
        write_atomically(path, _digest(path.name.encode(), text).encode() + b"\n" + text)
        _remove_oldest(path.parent)


def _runs_as_installed() -> bool:
    """After an upgrade in a running process, its conversions are not those of the code that an entry is named for."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return _converter_digest() == _CONVERTER and all(metadata.version(name) == loaded[name] for name in loaded)


def _remove_oldest(folder: Path) -> None:
    """Other processes may be doing the same."""
    entries = []
    for path in folder.glob(f"{'[0-9a-f]' * 64}.network"):
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total_bytes = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total_bytes += size
        if count > MOST_ENTRIES or total_bytes > MOST_BYTES:
            path.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return {"j": [value.real, value.imag]}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, frozenset):
        return sorted(value)
    return {name: getattr(value, name) for name in value.__dataclass_fields__ if name != "net"}


def _network(plain: dict[str, Any], net: Any) -> Network:
    injections, inventory = plain["injections"], plain["inventory"]
    return Network(
        node_buses=tuple(map(tuple, plain["node_buses"])),
        shunt_pu=np.array(plain["shunt_pu"], complex),
        sources=tuple(Source(**source) for source in plain["sources"]),
        branches=tuple(
            Branch(**branch | {"sections": tuple(Section(**section) for section in branch["sections"])})
            for branch in plain["branches"]
        ),
        injections=Injections(
            tuple(injections["names"]),
            np.array(injections["node"], np.int64),
            np.array(injections["demand_mva"], complex),
        ),
        unfed_buses=tuple(plain["unfed_buses"]),
        net=net,
        inventory=Inventory(
            bus_names=_by_bus(inventory["bus_names"]),
            load_buses=frozenset(inventory["load_buses"]),
            lines_in_service=frozenset(inventory["lines_in_service"]),
            bus_kv=_by_bus(inventory["bus_kv"]),
            branch_kv=inventory["branch_kv"],
            vm_min_pu=_by_bus(inventory["vm_min_pu"]),
            vm_max_pu=_by_bus(inventory["vm_max_pu"]),
            loading_percent=inventory["loading_percent"],
        ),
        switchgear=_switchgear(plain["switchgear"]) if plain["switchgear"] else None,
    )


def _by_bus(plain: dict[str, Any]) -> dict[int, Any]:
    return {int(bus): value for bus, value in plain.items()}


def _switchgear(plain: dict[str, Any]) -> Switchgear:
    return Switchgear(
        tuple(Switch(**switch | {"buses": tuple(switch["buses"])}) for switch in plain["switches"]),
        tuple(map(tuple, plain["branch_buses"])),
        frozenset(plain["source_buses"]),
        frozenset(plain["occupied_buses"]),
    )


def _tap_changer(plain: dict[str, Any]) -> TapChanger:
    windings = (
        TapWinding(**each | {"neutral_section": Section(**each["neutral_section"])}) for each in plain["windings"]
    )
    return TapChanger(tuple(windings), **{key: value for key, value in plain.items() if key != "windings"})
