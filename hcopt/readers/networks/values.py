"""Checks every value of a net that the power flow uses, and gives its column the type that pandapower expects."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcopt.readers.findings import Findings, listing, quoted, refusal
from hcopt.readers.networks.empty import empty_table
from hcopt.readers.size_limits import LARGEST_NUMBER, MOST_BUSES
from hcopt.study import BUS_COLUMNS, SWITCH_TYPE


class Rule(NamedTuple):
    demand: str
    holds: Callable[[pd.Series], pd.Series]
    dtype: type = float


NUMBER = Rule("a finite number", lambda value: value.abs() <= LARGEST_NUMBER)
POSITIVE = Rule("a number above 0", lambda value: value.between(0, LARGEST_NUMBER, "right"))
AMOUNT = Rule("a number from 0", lambda value: value.between(0, LARGEST_NUMBER))
RATING = Rule("a number from 0, or empty", lambda value: ~(value < 0))
VOLTAGE = Rule("between 0.5 and 1.5", lambda value: value.between(0.5, 1.5))
COSINE = Rule("above 0 and at most 1", lambda value: value.between(0, 1, "right"))
CIRCUITS = Rule("a whole number from 1", lambda value: value.between(1, 1000) & (value % 1 == 0), np.int64)
INDEX = Rule("an index", lambda value: value.between(0, 2**53) & (value % 1 == 0), np.int64)
OPTIONAL = Rule("a number, or empty", lambda value: pd.Series(True, value.index))
FLAG = Rule("true or false", lambda value: value.isin([0, 1]), bool)
OPTIONAL_FLAG = Rule("true, false or empty", lambda value: value.isin([0, 1]) | value.isna(), bool)

AT_BUS = {"in_service": FLAG, "bus": INDEX}
POWER = {**AT_BUS, "p_mw": NUMBER, "q_mvar": NUMBER, "scaling": NUMBER}
PHASES = {**AT_BUS, "scaling": NUMBER}
PHASES |= {name: NUMBER for phase in "abc" for name in (f"p_{phase}_mw", f"q_{phase}_mvar")}
WINDING = {"{}_bus": INDEX, "vn_{}_kv": POSITIVE, "sn_{}_mva": POSITIVE, "vk_{}_percent": POSITIVE}
WINDING |= {"vkr_{}_percent": AMOUNT}
RULES: dict[str, dict[str, Rule]] = {
    "bus": {"in_service": FLAG, "vn_kv": POSITIVE},
    "line": {
        **{"in_service": FLAG, "from_bus": INDEX, "to_bus": INDEX, "parallel": CIRCUITS},
        **{"length_km": POSITIVE, "r_ohm_per_km": AMOUNT, "x_ohm_per_km": NUMBER, "c_nf_per_km": NUMBER},
        **{"g_us_per_km": AMOUNT, "max_i_ka": RATING, "df": POSITIVE},
    },
    "trafo": {
        **{"in_service": FLAG, "hv_bus": INDEX, "lv_bus": INDEX, "parallel": CIRCUITS},
        **dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv", "df"), POSITIVE),
        **dict.fromkeys(("vk_percent", "i0_percent", "shift_degree"), NUMBER),
        **dict.fromkeys(("vkr_percent", "pfe_kw"), AMOUNT),
    },
    "trafo3w": {
        **{"in_service": FLAG, "pfe_kw": AMOUNT, "i0_percent": NUMBER},
        **{name.format(side): rule for side in ("hv", "mv", "lv") for name, rule in WINDING.items()},
    },
    "switch": {"bus": INDEX, "element": INDEX, "closed": FLAG, "z_ohm": RATING},
    "ext_grid": {**AT_BUS, "vm_pu": VOLTAGE, "va_degree": NUMBER},
    "gen": {**AT_BUS, "slack": FLAG, "p_mw": NUMBER, "vm_pu": VOLTAGE, "scaling": NUMBER},
    "load": POWER,
    "sgen": POWER,
    "storage": POWER,
    "shunt": {**AT_BUS, "p_mw": NUMBER, "q_mvar": NUMBER, "step": NUMBER, "vn_kv": RATING},
    "ward": {**AT_BUS, **dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), NUMBER)},
    "motor": {
        **AT_BUS,
        **dict.fromkeys(("pn_mech_mw", "loading_percent", "scaling"), NUMBER),
        **{"efficiency_percent": POSITIVE, "cos_phi": COSINE},
    },
    "asymmetric_load": PHASES,
    "asymmetric_sgen": PHASES,
}

TAP_NUMBERS = ("pos", "neutral", "min", "max", "step_percent", "step_degree")
TAPS = {f"{tap}_{name}": OPTIONAL for tap in ("tap", "tap2") for name in TAP_NUMBERS}
TAPS |= {"tap_dependency_table": OPTIONAL_FLAG}
RULES_IF_PRESENT = {
    "trafo": {**TAPS, "leakage_resistance_ratio_hv": OPTIONAL, "leakage_reactance_ratio_hv": OPTIONAL},
    "trafo3w": {**TAPS, "tap_at_star_point": OPTIONAL_FLAG, "shift_mv_degree": NUMBER, "shift_lv_degree": NUMBER},
    "switch": {"in_ka": OPTIONAL},
    "shunt": {"step_dependency_table": OPTIONAL_FLAG},
}


def _rules(kind: str, table: pd.DataFrame) -> dict[str, Rule]:
    return RULES[kind] | {column: rule for column, rule in RULES_IF_PRESENT.get(kind, {}).items() if column in table}


def check_indices_and_flags(tables: Mapping[str, pd.DataFrame], file: str) -> None:
    """The part of `check_values` that holds for a file of any age."""
    findings = Findings(file)
    for kind in (kind for kind in RULES if kind in tables):
        for column, rule in _rules(kind, tables[kind]).items():
            if rule.dtype is not float and list(tables[kind].columns).count(column) == 1:
                _check_column(tables[kind], kind, column, rule, findings)
    findings.raise_problems()


def check_values(net: Any, file: str) -> None:
    """Raises unless the net's tables can be relied on."""
    findings = Findings(file)
    for kind in RULES:
        if not isinstance(net.get(kind), pd.DataFrame) or not len(net[kind]):
            net[kind] = empty_table(kind)
    if not 0 < len(net.bus) <= MOST_BUSES:
        raise refusal(file, "bus", f"the network has {len(net.bus):,} buses; it may have 1 to {MOST_BUSES:,}")
    for name in ("sn_mva", "f_hz"):
        value = net.get(name)
        if not isinstance(value, int | float | np.number) or not 0 < value <= LARGEST_NUMBER:
            findings.refuse(name, f"must be a number above 0, not {quoted(value)}")
    sound = {kind for kind in RULES if _check_table(net[kind], kind, _rules(kind, net[kind]), findings)}
    if "bus" in sound:
        _check_bus_references(net, sound, findings)
    if sound >= {"bus", "switch", *BUS_COLUMNS}:
        _check_switches(net, findings)
        _check_impedances(net, findings)
    findings.raise_problems()


def refuse_elements(findings: Findings, kind: str, wrong: pd.Series, column: str, message: str) -> None:
    indices = wrong.index[wrong.to_numpy(bool)]
    places = (", ".join(filter(None, (f"{kind} {index}", column))) for index in indices)
    findings.refuse_each(((place, message) for place in places), len(indices), kind)


def _check_table(table: pd.DataFrame, kind: str, rules: dict[str, Rule], findings: Findings) -> bool:
    """Whether the table's index and columns are there, and of the right types."""
    if not len(table):
        return True
    index = table.index
    if not pd.api.types.is_integer_dtype(index) or index.min() < 0 or index.max() > 2**53:
        odd = [quoted(label) for label in index if not pd.api.types.is_integer(label) or not 0 <= label <= 2**53]
        findings.refuse(kind, f"each row needs a whole number from 0 as its index, not {listing(odd or [index.dtype])}")
        return False
    if index.has_duplicates:
        findings.refuse(kind, f"more than one row has the index {listing(index[index.duplicated()])}")
        return False
    needed = [*rules, "et"] if kind == "switch" else list(rules)
    if missing := [column for column in needed if list(table.columns).count(column) != 1]:
        findings.refuse(kind, f"the table needs one column each of {', '.join(missing)}")
        return False
    return all([_check_column(table, kind, column, rule, findings) for column, rule in rules.items()])  # noqa: C419


def _check_column(table: pd.DataFrame, kind: str, column: str, rule: Rule, findings: Findings) -> bool:
    written = table[column]
    plain = written.map(lambda value: value if np.isscalar(value) else None) if written.dtype == object else written
    numbers = pd.to_numeric(plain, errors="coerce").astype(float)
    wrong = ~rule.holds(numbers) | (numbers.isna() & written.notna())
    if rule.dtype is float and "bus" in table and "in_service" in table:
        wrong &= table.in_service.ne(False)  # a load or a generator that is off stays off
    faults = (
        (f"{kind} {index}, {column}", f"must be {rule.demand}, not {'empty' if value is None else quoted(value)}")
        for index, value in written[wrong].items()
    )
    findings.refuse_each(faults, int(wrong.sum()), f"{kind}, {column}")
    if rule.dtype is not float and wrong.any():
        return False
    table[column] = (numbers.fillna(0.0) if rule.dtype is bool else numbers).astype(rule.dtype)
    return True


def _check_bus_references(net: Any, kinds: set[str], findings: Findings) -> None:
    for kind in (kind for kind in RULES if kind in kinds):
        for column in (column for column in RULES[kind] if column.endswith("bus")):
            unknown = ~net[kind][column].isin(net.bus.index)
            refuse_elements(findings, kind, unknown, column, "names a bus that the network lacks")


def _check_switches(net: Any, findings: Findings) -> None:
    switch = net.switch
    switch["et"] = switch.et.astype(str)
    switch["z_ohm"] = switch.z_ohm.fillna(0.0)
    refuse_elements(findings, "switch", ~switch.et.isin(["b", *SWITCH_TYPE.values()]), "et", "must be b, l, t or t3")
    for kind, letter in {"bus": "b", **SWITCH_TYPE}.items():
        own = switch[switch.et == letter]
        known = own.element.isin(net[kind].index)
        refuse_elements(findings, "switch", ~known, "element", f"names a {kind} that the network lacks")
        own = own[known]
        if kind == "bus":
            other_kv = own.element.map(net.bus.vn_kv)
            differs = (own.bus.map(net.bus.vn_kv) - other_kv).abs() > 1e-6 * other_kv
            refuse_elements(findings, "switch", differs, "", "couples buses of different rated voltage")
        else:
            ends = net[kind].loc[own.element, list(BUS_COLUMNS[kind])].to_numpy()
            at_an_end = pd.Series((ends == own.bus.to_numpy()[:, None]).any(axis=1), index=own.index)
            refuse_elements(findings, "switch", ~at_an_end, "bus", f"is at no end of its {kind}")


def _check_impedances(net: Any, findings: Findings) -> None:
    ideal = (net.line.r_ohm_per_km == 0) & (net.line.x_ohm_per_km == 0)
    refuse_elements(findings, "line", ideal, "", "has no impedance; give it one, or make it a bus coupler")
    refuse_elements(findings, "trafo", net.trafo.vk_percent == 0, "vk_percent", "must not be 0")
    for kind, side in (("trafo", ""), ("trafo3w", "_hv"), ("trafo3w", "_mv"), ("trafo3w", "_lv")):
        above = net[kind][f"vkr{side}_percent"] > net[kind][f"vk{side}_percent"].abs()
        refuse_elements(findings, kind, above, f"vkr{side}_percent", f"is above vk{side}_percent")
