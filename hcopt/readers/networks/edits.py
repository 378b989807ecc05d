"""The changes that a study makes to its private copy of the net, so that pandapower replays the same network."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandapower as pp

from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.networks.columns import POWER_LIMITS, load_model_columns, numbers
from hcopt.readers.networks.empty import empty_table
from hcopt.study import SWITCH_TYPE


def open_branches(net: Any, names: Iterable[str], findings: Findings) -> None:
    """A branch opens at all its switches, or goes out of service if it has none."""
    couplers = net.switch.index[net.switch.et == "b"]
    indices = {"switch": couplers, **{kind: net[kind].index for kind in SWITCH_TYPE}}
    known = {f"{kind} {index}": (kind, index) for kind, own in indices.items() for index in own}
    opened = []
    for name in dict.fromkeys(names):
        if name not in known:
            findings.refuse("open_branches", f"the network has no line, transformer or bus coupler {quoted(name)}")
            continue
        kind, index = known[name]
        if kind == "switch":
            switches = net.switch.index == index
        else:
            switches = (net.switch.et == SWITCH_TYPE[kind]) & (net.switch.element == index)
        if kind == "trafo3w" or not switches.any():
            net[kind].loc[index, "in_service"] = False
        else:
            net.switch.loc[switches, "closed"] = False
        opened.append(name)
    if opened:
        findings.note(f"Taken as open in the network as built: {listing(opened)}.")


def fix_gens(net: Any, q_mvar: Mapping[str, float], findings: Findings) -> dict[str, str]:
    """Replace generators by static ones. The result gives each new element's old name."""
    gens = {f"gen {gen.Index}": gen for gen in net.gen[~net.gen.slack].itertuples()}
    old_names = {}
    for key, value in q_mvar.items():
        name = f"gen {key.lower().removeprefix('gen').strip()}"
        gen = gens.pop(name, None)
        if gen is None:
            findings.refuse(f"gen_q_mvar.{key}", "the network has no such gen, or it is a slack")
        elif gen.in_service:
            index = pp.create_sgen(net, gen.bus, gen.p_mw * gen.scaling, value, name=name)
            net.gen.loc[gen.Index, "in_service"] = False
            old_names[f"sgen {index}"] = name
            findings.note(f"{name} injects a fixed {value:g} Mvar and holds no voltage; it appears as sgen {index}.")
    return old_names


def balance_phases(net: Any, findings: Findings) -> None:
    """Replace asymmetric elements by ordinary ones, which the profiles scale."""
    for kind, create in (("load", pp.create_loads), ("sgen", pp.create_sgens)):
        table = net[f"asymmetric_{kind}"]
        if len(on := table[table.in_service]):
            p_mw = (on.p_a_mw + on.p_b_mw + on.p_c_mw).to_numpy()
            q_mvar = (on.q_a_mvar + on.q_b_mvar + on.q_c_mvar).to_numpy()
            names = [f"asymmetric_{kind} {index}" for index in on.index]
            added = create(net, on.bus.to_numpy(), p_mw, q_mvar, scaling=on.scaling.to_numpy(), name=names)
            table["in_service"] = False
            findings.note(f"The phases of each asymmetric {kind} are summed; they appear as {kind} {listing(added)}.")


def fill_defaults(net: Any) -> None:
    """Where a column that the answer does not need is missing or has gaps, pandapower's power flow would fail."""
    for kind in ("ext_grid", "gen"):
        net[kind]["slack_weight"] = 1.0
    for column in load_model_columns(empty_table("load")):
        net.load[column] = numbers(net.load, column).fillna(0.0)
    for column in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
        if column in net.trafo:
            net.trafo[column] = net.trafo[column].fillna(0.5)
    for kind in ("trafo", "trafo3w"):
        for tap in (tap for tap in ("tap", "tap2") if f"{tap}_pos" in net[kind]):
            net[kind][f"{tap}_neutral"] = numbers(net[kind], f"{tap}_neutral")
    for column in net.gen.columns.intersection(POWER_LIMITS):
        net.gen[column] = numbers(net.gen, column)


def drop_what_is_not_run(net: Any) -> None:
    net["controller"] = empty_table("controller")
    # pandapower reports an infinite loading for a rating of 0, and none for a missing one.
    net.line["max_i_ka"] = net.line.max_i_ka.replace(0.0, np.nan)
    net.shunt.loc[~net.shunt.in_service, ["p_mw", "q_mvar", "step"]] = 0.0
