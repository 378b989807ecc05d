"""Reading a plan, and checking that it has the shape of its study. Whether it holds is not judged here."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hcopt.readers.feeders.sites import site_name
from hcopt.readers.findings import LISTED, Findings, counted, quoted, refusal, suggestion
from hcopt.readers.size_limits import LARGEST_NUMBER
from hcopt.readers.text import decode, parse_json, read_bytes, require_shallow
from hcopt.study import PLAN_FORMAT, Plan, PlanPeriod
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.study.network import BusLabel

OWN_KEYS = ("format", "total_mw", "upper_bound_mw", "pv_mw", "periods")
PERIOD_KEYS = ("open", "restorations", "curtailed_mw", "pv_q_mvar", "storage", "ev_kw")
MOST_PROBLEMS = 5 * LISTED


def read_plan(source: Plan | Mapping[str, Any] | str | os.PathLike[str], study: AnyStudy) -> Plan:
    """A `total_mw` that is not the sum of `pv_mw` is kept as `details["stated_total_mw"]`."""
    file, document = "plan", source.to_dict() if isinstance(source, Plan) else source
    if isinstance(document, str | os.PathLike):
        file = os.fspath(document)
        document = parse_json(decode(read_bytes(Path(file)), file).text, file)
    if not isinstance(document, Mapping) or not {"pv_mw", "periods"} & set(document):
        raise refusal(file, "", "is not a plan: it has neither pv_mw nor periods")
    version = document.get("format", PLAN_FORMAT)
    if not _is_number(version):
        raise refusal(file, "format", f"must be a number, not {quoted(version)}")
    if version not in range(1, PLAN_FORMAT + 1):
        hint = "; upgrade hcopt" if version > PLAN_FORMAT else ""
        raise refusal(file, "format", f"is {quoted(version)}, and this hcopt reads formats 1 to {PLAN_FORMAT}{hint}")
    details = {key: value for key, value in document.items() if key not in OWN_KEYS}
    require_shallow(details, file)
    reader = _PlanReader(study, Findings(file))
    pv_mw = reader.by_bus(document.get("pv_mw"), "pv_mw")
    bound = document.get("upper_bound_mw")
    upper_bound_mw = None if bound is None else reader.number(bound, "upper_bound_mw")
    if "total_mw" in document:
        total_mw = reader.number(document["total_mw"], "total_mw")
        if abs(total_mw - sum(pv_mw.values())) > 1e-9:
            details["stated_total_mw"] = total_mw
    periods = reader.periods(document.get("periods"))
    reader.findings.raise_problems()
    return Plan(pv_mw, periods, upper_bound_mw, details)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(value) <= LARGEST_NUMBER  # type: ignore[operator]


class _PlanReader:
    """Each method refuses what is wrong, and returns a stand-in for it."""

    def __init__(self, study: AnyStudy, findings: Findings) -> None:
        self.study, self.findings = study, findings
        self.indices = {} if isinstance(study, FeederStudy) else {str(bus): bus for bus in study.network.node_of_bus}

    def bus(self, key: str) -> BusLabel:
        """Raises a ValueError with the cause."""
        if isinstance(self.study, FeederStudy):
            return site_name(self.study.network, key)
        if key not in self.indices:
            raise ValueError(f"{quoted(key)} is not the index of a fed bus")
        return self.indices[key]

    def number(self, value: Any, where: str) -> float:
        if _is_number(value):
            return float(value)
        self.findings.refuse(where, f"must be a finite number, not {quoted(value)}")
        return 0.0

    def mapping(self, value: Any, where: str) -> Mapping[Any, Any]:
        if isinstance(value, Mapping):
            return value
        self.findings.refuse(where, "is missing" if value is None else f"must be an object, not {quoted(value)}")
        return {}

    def sequence(self, value: Any, where: str, length: int | None = None, noun: str = "") -> list[Any]:
        if not isinstance(value, list | tuple):
            self.findings.refuse(where, "is missing" if value is None else f"must be a list, not {quoted(value)}")
        elif length is not None and len(value) != length:
            self.findings.refuse(where, f"lists {len(value):,}, and the study has {counted(length, noun)}")
        else:
            return list(value)
        return []

    def by_bus(self, value: Any, where: str) -> dict[BusLabel, float]:
        values, faults = {}, []
        for key, item in self.mapping(value, where).items():
            number = self.number(item, f"{where}.{key}")
            try:
                if (bus := self.bus(str(key))) in values:
                    raise ValueError(f"bus {bus} is given twice")
                values[bus] = number
            except ValueError as error:
                faults.append((where, str(error)))
        self.findings.refuse_each(faults, len(faults), where)
        return values

    def branches(self, names: list[Any], where: str) -> list[str]:
        known = self.study.network.branch_position
        unknown = [name for name in names if not isinstance(name, str) or name not in known]
        faults = ((where, f"the network has no branch {quoted(name)}") for name in unknown)
        self.findings.refuse_each(faults, len(unknown), where)
        return [] if unknown else names

    def periods(self, value: Any) -> tuple[PlanPeriod, ...]:
        periods = []
        for position, period in enumerate(self.sequence(value, "periods", len(self.study.horizon), "period")):
            if len(self.findings.problems) >= MOST_PROBLEMS:
                self.findings.refuse("periods", f"those from {position} on are not checked")
                break
            where = f"periods[{position}]"
            periods.append(self.period(self.mapping(period, where), where))
        return tuple(periods)

    def period(self, period: Mapping[Any, Any], where: str) -> PlanPeriod:
        for key in period:
            if key not in PERIOD_KEYS and (hint := suggestion(key, set(PERIOD_KEYS) - set(period), likeness=0.8)):
                self.findings.refuse(f"{where}.{key}", f"unknown key{hint}")
        opened = self.branches(self.sequence(period.get("open"), f"{where}.open"), f"{where}.open")
        return PlanPeriod(
            open=tuple(dict.fromkeys(opened)),
            restorations=self.restorations(period.get("restorations", {}), f"{where}.restorations"),
            pv_q_mvar=self.by_bus(period.get("pv_q_mvar", {}), f"{where}.pv_q_mvar"),
            storage_mva=self.storage(period.get("storage", []), f"{where}.storage"),
            ev_kw=self.charging(period.get("ev_kw", []), f"{where}.ev_kw"),
            curtailed_mw=self.by_bus(period.get("curtailed_mw", {}), f"{where}.curtailed_mw"),
        )

    def restorations(self, value: Any, where: str) -> dict[str, str | tuple[str, ...]]:
        given = {fault: ties for fault, ties in self.mapping(value, where).items() if ties is not None}
        lists = {fault: ties for fault, ties in given.items() if isinstance(ties, list | tuple)}
        single = {fault: tie for fault, tie in given.items() if fault not in lists} if lists else given
        if not self.branches([*given, *single.values(), *(tie for ties in lists.values() for tie in ties)], where):
            return {}
        several = {fault: tuple(dict.fromkeys(ties)) for fault, ties in lists.items() if ties}
        return single | {fault: ties if len(ties) > 1 else ties[0] for fault, ties in several.items()}

    def storage(self, value: Any, where: str) -> tuple[complex, ...]:
        powers = []
        for position, unit in enumerate(self.sequence(value, where, len(self.study.batteries), "storage unit")):
            place = f"{where}[{position}]"
            parts = self.mapping(unit, place)
            powers.append(complex(*(self.number(parts.get(key), f"{place}.{key}") for key in ("p_mw", "q_mvar"))))
        return tuple(powers)

    def charging(self, value: Any, where: str) -> tuple[float, ...]:
        powers = self.sequence(value, where, len(self.study.fleet.session_buses), "session")
        is_plain = set(map(type, powers)) <= {int, float}
        if not (is_plain and (np.abs(np.array(powers)) <= LARGEST_NUMBER).all()):  # a year has millions of them
            wrong = [position for position, power in enumerate(powers) if not _is_number(power)]
            faults = ((f"{where}[{at}]", f"must be a finite number, not {quoted(powers[at])}") for at in wrong)
            self.findings.refuse_each(faults, len(wrong), where)
        return tuple(powers)
