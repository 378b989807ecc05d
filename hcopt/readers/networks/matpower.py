"""A MATPOWER case as a pandapower net. Buses keep their numbers; a branch's index is its row, counted from 0."""

import math
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from hcopt.readers.findings import Findings, counted, foreign_code, listing, refusal
from hcopt.readers.networks.columns import is_set, numbers, span
from hcopt.readers.networks.empty import empty_net
from hcopt.readers.networks.matlab import evaluate

COLUMNS = {
    "bus": ["bus", "type", "pd", "qd", "gs", "bs", "area", "vm", "va", "kv"],
    "gen": ["bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "status"],
    "branch": ["fbus", "tbus", "r", "x", "b", "rate_a", "rate_b", "rate_c", "tap", "shift_degree", "status"],
}
# By table: the limits that are not used, each with its column, counted from 0, and the values that stand for none.
LIMITS: dict[str, dict[str, tuple[int, list[int]]]] = {
    "bus": {"VMIN": (12, [0]), "VMAX": (11, [0])},
    "gen": {"PMIN": (9, []), "PMAX": (8, []), "QMIN": (4, []), "QMAX": (3, [])},
    "branch": {"RATE_B": (6, [0]), "RATE_C": (7, [0]), "ANGMIN": (11, [0, -360]), "ANGMAX": (12, [0, 360])},
}
UNUSED_COLUMNS = ["area", "vm", "qmax", "qmin", "mbase", "rate_b", "rate_c"]
KNOWN_FIELDS = {*COLUMNS, "baseMVA", "version", "bus_name", "gencost", "areas", "gentype", "genfuel"}
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
DC_LINE_STATUS = 2  # its column
UNRATED_MVA = 99_999.0  # pandapower has no transformer without a rating
HERTZ = 50.0  # cancels out: it only turns a susceptance into a capacitance and back


def read_matpower(text: str, findings: Findings) -> Any:
    case = evaluate(text, findings)
    bus, gen, branch = (_table(case, name, findings.file) for name in COLUMNS)
    base_mva = case.get("baseMVA")
    if not isinstance(base_mva, np.ndarray) or base_mva.size != 1 or not 0 < base_mva.item() < math.inf:
        raise refusal(findings.file, "mpc.baseMVA", "must be one number above 0")
    _refuse_dc_lines(case.get("dcline", []), findings.file)
    _check_bus_numbers(bus, gen, branch, findings.file)
    bus = bus.set_index(bus.bus.astype(np.int64).rename(None))
    _note_assumptions(case, bus, text, findings)
    _note_unused_columns(case, findings)
    bus["kv"] = bus.kv.where(bus.kv != 0, 1.0)
    names = case.get("bus_name")
    if names is not None and not (isinstance(names, list) and len(names) == len(bus)):
        findings.note("mpc.bus_name is not used, as it does not hold one name for each bus.")
        names = None
    net = empty_net()
    net.sn_mva, net.f_hz = base_mva.item(), HERTZ
    with foreign_code(findings.file, "cannot be made into a pandapower net"):
        _add_buses(net, bus, names)
        _add_generators(net, bus, gen)
        _add_branches(net, bus, branch, findings)
    return net


def _table(case: dict[str, Any], name: str, file: str) -> pd.DataFrame:
    matrix, columns = case.get(name), COLUMNS[name]
    if not isinstance(matrix, np.ndarray) or not len(matrix) or matrix.shape[1] < len(columns):
        raise refusal(file, f"mpc.{name}", f"a MATPOWER case (version 2) needs it, with {len(columns)} columns or more")
    table = pd.DataFrame(matrix[:, : len(columns)], columns=columns).drop(columns=UNUSED_COLUMNS, errors="ignore")
    if name == "branch":
        table["rate_a"] = table.rate_a.replace(math.inf, 0.0)
    if len(rows := table.index[~np.isfinite(table).all(axis=1)]):
        raise refusal(file, f"mpc.{name}, row {listing(rows + 1)}", "holds a value that is not a finite number")
    return table


def _refuse_dc_lines(matrix: Any, file: str) -> None:
    has_status = isinstance(matrix, np.ndarray) and matrix.shape[1] > DC_LINE_STATUS
    rows = np.flatnonzero(matrix[:, DC_LINE_STATUS]) if has_status else np.arange(len(matrix))
    if len(rows):
        raise refusal(file, f"mpc.dcline, row {listing(rows + 1)}", "DC lines cannot be modelled")


def _check_bus_numbers(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, file: str) -> None:
    findings = Findings(file)
    for name, wrong, message in (
        ("bus", bus.bus.duplicated(), "repeats a bus number"),
        ("bus", (bus.bus % 1 != 0) | ~bus.bus.between(0, 1e15), "the bus number must be a whole number from 0"),
        ("bus", ~bus["type"].isin([PQ, PV, REFERENCE, ISOLATED]), "the bus type must be 1, 2, 3 or 4"),
        ("gen", ~gen.bus.isin(bus.bus), "names a bus that mpc.bus lacks"),
        ("branch", ~(branch.fbus.isin(bus.bus) & branch.tbus.isin(bus.bus)), "names a bus that mpc.bus lacks"),
    ):
        if wrong.any():
            findings.refuse(f"mpc.{name}, row {listing(wrong.index[wrong] + 1)}", message)
    findings.raise_problems()


def _note_assumptions(case: dict[str, Any], bus: pd.DataFrame, text: str, findings: Findings) -> None:
    if unknown := sorted(set(case) - KNOWN_FIELDS):
        findings.note(f"These fields of the MATPOWER case are not used: {listing(unknown)}.")
    if missing := int((bus.kv == 0).sum()):
        findings.note(f"The case has no baseKV for {counted(missing, 'bus')}. 1 kV is taken, which changes no result.")
    if re.search(r"\d ?/ ?sqrt\(3\)", text):
        findings.note(
            "The case divides values by sqrt(3), so it may describe one phase. It is read as it stands: "
            "if so, every MW in the study and the answer is for one phase."
        )


def _note_unused_columns(case: dict[str, Any], findings: Findings) -> None:
    stated = []
    for name, limits in LIMITS.items():
        table = pd.DataFrame(case[name])
        for label, (column, none) in limits.items():
            values = numbers(table, column)
            if len(values := values[np.isfinite(values) & ~values.isin(none)]):
                stated.append(f"{label} {span(values)}")
        first_unknown = 1 + max(column for column, _ in limits.values())
        if filled := [column + 1 for column in table.columns[first_unknown:] if is_set(table, column).any()]:
            findings.note(f"Column {listing(filled)} of mpc.{name} is not used.")
    if stated:
        findings.note(f"Of the case's own limits only RATE_A is used, and not {', '.join(stated)}.")


def _add_buses(net: Any, bus: pd.DataFrame, names: list[str] | None) -> None:
    in_service = (bus["type"] != ISOLATED).to_numpy()
    pp.create_buses(net, len(bus), bus.kv.to_numpy(), index=bus.index, name=names, in_service=in_service)
    if len(loads := bus[(bus.pd != 0) | (bus.qd != 0)]):
        pp.create_loads(net, loads.index, loads.pd.to_numpy(), loads.qd.to_numpy())
    if len(shunts := bus[(bus.gs != 0) | (bus.bs != 0)]):
        pp.create_shunts(net, shunts.index, q_mvar=-shunts.bs.to_numpy(), p_mw=shunts.gs.to_numpy())


def _add_generators(net: Any, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    gen = gen.assign(bus=gen.bus.astype(np.int64), on=gen.status > 0)
    bus_type = gen.bus.map(bus["type"])
    for row in gen[bus_type == REFERENCE].itertuples():
        pp.create_ext_grid(net, row.bus, row.vg, bus.va[row.bus], in_service=row.on, index=row.Index)
    if len(held := gen[bus_type == PV]):
        pp.create_gens(net, held.bus, held.pg, held.vg, in_service=held.on, index=held.index)
    if len(fixed := gen[bus_type == PQ]):
        pp.create_sgens(net, fixed.bus, fixed.pg, fixed.qg, in_service=fixed.on, index=fixed.index)


def _add_branches(net: Any, bus: pd.DataFrame, branch: pd.DataFrame, findings: Findings) -> None:
    branch = branch.astype({"fbus": np.int64, "tbus": np.int64})
    branch = branch.assign(
        from_kv=branch.fbus.map(bus.kv),
        to_kv=branch.tbus.map(bus.kv),
        tap=branch.tap.where(branch.tap != 0, 1.0),
        on=branch.status > 0,
    )
    is_line = (branch.from_kv == branch.to_kv) & (branch.tap == 1) & (branch.shift_degree == 0)
    if is_line.any():
        _add_lines(net, branch[is_line])
    if not is_line.all():
        _add_transformers(net, branch[~is_line])
    for row in branch[~is_line & branch.on & (branch.b != 0)].itertuples():
        q_mvar = -row.b / 2 * net.sn_mva
        pp.create_shunts(net, [row.fbus, row.tbus], q_mvar=[q_mvar / row.tap**2, q_mvar])
        findings.note(f"The charging of trafo {row.Index} is taken as two shunts, which stay on when it is open.")


def _add_lines(net: Any, line: pd.DataFrame) -> None:
    base_ohm = line.from_kv**2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        line.fbus.to_numpy(),
        line.tbus.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=(line.r * base_ohm).to_numpy(),
        x_ohm_per_km=(line.x * base_ohm).to_numpy(),
        c_nf_per_km=(line.b / base_ohm / (2 * math.pi * HERTZ) * 1e9).to_numpy(),
        max_i_ka=(line.rate_a / line.from_kv / math.sqrt(3)).to_numpy(),
        in_service=line.on.to_numpy(),
        index=line.index,
    )


def _add_transformers(net: Any, trafo: pd.DataFrame) -> None:
    """MATPOWER's tap is at the from end, which may be either side."""
    down = trafo.from_kv >= trafo.to_kv
    tapped_kv = trafo.from_kv * trafo.tap
    sn_mva = trafo.rate_a.where(trafo.rate_a != 0, UNRATED_MVA).to_numpy()
    percent = 100 * sn_mva / net.sn_mva
    pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(down, trafo.fbus, trafo.tbus),
        lv_buses=np.where(down, trafo.tbus, trafo.fbus),
        sn_mva=sn_mva,
        vn_hv_kv=np.where(down, tapped_kv, trafo.to_kv),
        vn_lv_kv=np.where(down, trafo.to_kv, tapped_kv),
        vkr_percent=trafo.r.to_numpy() * percent,
        vk_percent=np.copysign(np.hypot(trafo.r, trafo.x), trafo.x).to_numpy() * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(down, trafo.shift_degree, -trafo.shift_degree),
        in_service=trafo.on.to_numpy(),
        index=trafo.index,
    )
