"""What `assets/network.js` needs to draw the network in any of some states."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Floats
from hcopt.report.assessment import Assessment
from hcopt.report.geometry import element_name, geometry
from hcopt.report.page import new_figure
from hcopt.states import snapshot, space_of
from hcopt.states.contingencies import ties_of
from hcopt.states.layout import NO_TIE
from hcopt.study import Study

_WANTED_VALUES = 400_000  # further periods are added up to this many voltages and loadings
_MOST_VALUES = 4_000_000  # beyond this many, only the tightest faults are kept
_MISSING = -1


def network_view(study: Study, pv_mw: Mapping[int, float]) -> dict[str, Any]:
    """The network as built, with no state. Coordinates run from 0 to 1000."""
    network, places = study.network, geometry(study.network)
    points = np.array([*places.bus_xy.values()])
    corner, span = points.min(axis=0), np.ptp(points, axis=0).max() or 1.0

    def scaled(xy: Floats) -> list[Any]:
        return (1000 * (xy - corner) / span).round(1).tolist()

    buses = sorted(places.bus_xy)
    return {
        "layout": new_figure().to_plotly_json()["layout"],
        "laidOut": places.laid_out,
        "buses": [
            {
                "bus": bus,
                "name": element_name(network, "bus", bus),
                "node": network.node_of_bus[bus],
                "xy": scaled(places.bus_xy[bus]),
                "pv": round(pv_mw.get(bus, 0.0), 4),
            }
            for bus in buses
        ],
        "branches": [
            {
                "id": branch.name,
                "name": element_name(network, branch.kind, int(branch.name.split()[1])),
                "path": scaled(places.paths[branch.name]) if branch.name in places.paths else [],
                "open": not branch.closed,
            }
            for branch in network.branches
        ],
        "couplers": [scaled(path) for path in places.couplers],
        "sources": [source.node for source in network.sources],
        "batteries": [battery.bus for battery in study.batteries],
        "stations": study.fleet.station_buses,
        "nodes": network.node_count,
        "limits": [_limits(study, after_fault, buses) for after_fault in (False, True)],
        "periods": [],
    }


def _limits(study: Study, after_fault: bool, buses: Sequence[int]) -> dict[str, list[float]]:
    """By bus, and by branch."""
    limits, nodes = study.limits_in_force(after_fault), [study.network.node_of_bus[bus] for bus in buses]
    return {
        "vm_min_pu": limits.vm_min_pu[nodes].tolist(),
        "vm_max_pu": limits.vm_max_pu[nodes].tolist(),
        "loading_percent": limits.loading_percent.tolist(),
    }


def state_view(assessment: Assessment, needed: Sequence[int], wanted: Sequence[int] = ()) -> dict[str, Any]:
    """The states of the `needed` periods, and of the `wanted` ones too if they are small. It opens at the tightest."""
    system = assessment.system
    network, (period, fault) = system.study.network, assessment.tightest()
    width = network.node_count + len(network.branches)
    periods = sorted({period, *needed, *wanted})
    if len(periods) * system.cases_per_period * width > _WANTED_VALUES:
        periods = sorted({period, *needed})
    most_faults = max(1, _MOST_VALUES // (len(periods) * width))
    shown = [_period(assessment, each, most_faults) for each in periods]
    values = np.concatenate([each.pop("values") for each in shown])
    return {
        "periods": shown,
        "values": base64.b64encode(zlib.compress(values.astype("<i2").tobytes())).decode(),
        "start": {"period": periods.index(period), "fault": _branch_of_fault(assessment, fault)},
        "trimmed": most_faults if most_faults < len(system.grid.faults) else 0,
    }


def _branch_of_fault(assessment: Assessment, fault: int) -> int:
    return _MISSING if fault == NO_FAULT else int(assessment.system.grid.faults[fault]["branch"])


def _period(assessment: Assessment, period: int, most_faults: int) -> dict[str, Any]:
    """Its values are by state: voltages in 0.0001 p.u., then loadings in 0.1 %; a fault's less the normal state's."""
    system, operation, verdict = assessment.system, assessment.operation, assessment.verdict
    network, alone = system.study.network, np.array([period])
    cases = system.cases(alone)
    space = space_of(system, operation, cases, alone)
    tightest = np.argsort(-assessment.strain[period, 1:], kind="stable")[:most_faults]
    faults = [NO_FAULT, *(int(fault) for fault in np.sort(tightest) if verdict.violation[period, fault + 1] > -np.inf)]
    values, states = np.full((len(faults), network.node_count + len(network.branches)), _MISSING), []
    broken = assessment.broken[period]
    for row, fault in zip(values, faults, strict=True):
        tie = int(verdict.tie[period, fault + 1])
        if solved := snapshot(cases, space, 0, fault, tie):
            readings = np.concatenate([1e4 * solved.vm_pu, 10 * solved.loading_percent]).round()
            row[:] = np.nan_to_num(readings, nan=_MISSING).clip(max=32_000)
        states.append(
            {
                "fault": _branch_of_fault(assessment, fault),
                "ties": [] if tie == NO_TIE else system.grid.ties["branch"][ties_of(system.grid, tie)].tolist(),
                "solved": solved is not None,
                "broken": bool(broken[fault + 1]),
            }
        )
    values[1:] -= values[0]
    opened = system.wiring.names(~operation.topologies[operation.slot[period]])
    return {
        "label": system.study.horizon.labels[period],
        "open": [network.branch_position[name] for name in opened],
        "states": states,
        "values": values,
    }
