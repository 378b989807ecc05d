"""The limits that a study gives to single buses, branches and voltage levels, or takes from its network."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.settings import LIMIT_KEYS, OwnLimitKeys, Settings
from hcopt.study import Network, OwnLimits
from hcopt.study.feeder import Feeder

_Value = TypeVar("_Value")
_Find = Callable[[str], Any]  # gives what a name stands for, or raises a ValueError with the cause
_ByLimit = dict[str, dict[Any, float]]  # by the limit's key, then by bus or branch


def read_own_limits(
    keys: Settings, network: Network | Feeder, find_bus: _Find, find_branch: _Find, findings: Findings
) -> tuple[OwnLimits, OwnLimits]:
    """In the normal state, and after a fault. A key that `[faults]` does not set is that of `[limits]`."""
    reader = partial(_Reader, network, find_bus, find_branch, findings)
    normal = reader("limits").parts(keys.limits, "branches")
    after_fault = reader("faults").parts(keys.faults, "branch_limits")
    given = {"branches" if key == "branch_limits" else key for key in keys.faults.model_fields_set - {"branches"}}
    inherited = {key: part for key, part in normal.items() if key not in given}
    replacing = [key for key, part in inherited.items() if any(map(part.get, given))]
    if replacing and keys.faults.branches not in ("none", ()):
        findings.note(
            f"{listing(f'`{key}`' for key in replacing)} under [limits] holds after a fault too, in place of the "
            "general limits of [faults]. To change that, give [faults] its own."
        )
    exporting = keys.faults if "max_export_mw" in given else keys.limits
    return _merged(normal, keys.limits.max_export_mw), _merged(after_fault | inherited, exporting.max_export_mw)


def _merged(parts: Mapping[str, _ByLimit], max_export_mw: float) -> OwnLimits:
    def pairs(limit: str) -> tuple[tuple[Any, float], ...]:
        return tuple(
            sorted({at: value for part in parts.values() for at, value in part.get(limit, {}).items()}.items())
        )

    return OwnLimits(pairs("vm_min_pu"), pairs("vm_max_pu"), pairs("loading_percent"), max_export_mw)


@dataclass
class _Reader:
    network: Network | Feeder
    find_bus: _Find
    find_branch: _Find
    findings: Findings
    section: str

    def parts(self, keys: OwnLimitKeys, by_branch: str) -> dict[str, _ByLimit]:
        """By the study's key. A later one goes before an earlier."""
        return {
            "from_network": self._from_network() if keys.from_network else {},
            "levels": self._levels(keys),
            "buses": self._buses(keys),
            "branches": {"loading_percent": dict(self._named(by_branch, getattr(keys, by_branch), self.find_branch))},
        }

    def _from_network(self) -> _ByLimit:
        inventory = self.network.inventory
        found: _ByLimit = {limit: dict(getattr(inventory, limit)) for limit in LIMIT_KEYS}
        if not any(found.values()):
            reason = "the network has no min_vm_pu, max_vm_pu or max_loading_percent"
            self.findings.note_unused(self.section, ["from_network"], reason)
        return found

    def _levels(self, keys: OwnLimitKeys) -> _ByLimit:
        found: _ByLimit = {limit: {} for limit in LIMIT_KEYS}
        inventory = self.network.inventory
        for kv, limits in self._named("levels", keys.levels, self._level):
            for limit, value in limits.model_dump(exclude_none=True).items():
                rated: Mapping[Any, float] = inventory.branch_kv if limit == "loading_percent" else inventory.bus_kv
                found[limit] |= {at: value for at, own_kv in rated.items() if _same_kv(own_kv, kv)}
        return found

    def _buses(self, keys: OwnLimitKeys) -> _ByLimit:
        found: _ByLimit = {limit: {} for limit in LIMIT_KEYS}
        for bus, limits in self._named("buses", keys.buses, self.find_bus):
            for limit, value in limits.model_dump(exclude_none=True).items():
                found[limit][bus] = value
        return found

    def _named(self, key: str, entries: Mapping[str, _Value], find: _Find) -> Iterator[tuple[Any, _Value]]:
        first_name: dict[Any, str] = {}
        for name, value in entries.items():
            try:
                if (first := first_name.setdefault(element := find(name), name)) != name:
                    raise ValueError(f"is the same as {quoted(first)}; give it once")
            except ValueError as error:
                self.findings.refuse(f"{self.section}.{key}.{name}", str(error))
            else:
                yield element, value

    def _level(self, text: str) -> float:
        levels = sorted(set(self.network.inventory.bus_kv.values()))
        try:
            kv = float(text.lower().removesuffix("kv"))
        except ValueError:
            kv = math.nan
        if (level := next((level for level in levels if _same_kv(level, kv)), None)) is None:
            raise ValueError(f"no fed bus has this rated kV; the levels are {listing(f'{each:g}' for each in levels)}")
        return level


def _same_kv(first: float, second: float) -> bool:
    """Six digits tell a level, as they are what a message shows."""
    return math.isclose(first, second, rel_tol=1e-5)
