"""What `assets/network.js` needs to draw the network in any of some states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcopt.flow.grid import NO_FAULT
from hcopt.report.assessment import Assessment
from hcopt.report.feeder_view import feeder_view
from hcopt.report.geometry import element_name, geometry
from hcopt.report.limit_words import limits_by_element
from hcopt.report.page import new_figure
from hcopt.report.view_data import MISSING, chosen_states, drawing_scale, packed_periods, packed_readings
from hcopt.states import snapshot, space_of
from hcopt.states.contingencies import ties_of
from hcopt.states.layout import NO_TIE
from hcopt.study import Study
from hcopt.study.feeder_study import AnyStudy, FeederStudy
from hcopt.study.network import BusLabel


def network_view(study: AnyStudy, pv_mw: Mapping[BusLabel, float]) -> dict[str, Any]:
    """The network as built, with no state. Its limits are by bus, and by branch."""
    view = feeder_view(study, pv_mw) if isinstance(study, FeederStudy) else _balanced_view(study, pv_mw)
    limits = [
        {key: list(values.values()) for key, values in limits_by_element(study, after_fault)._asdict().items()}
        for after_fault in (False, True)
    ]
    return view | {"layout": new_figure().to_plotly_json()["layout"], "limits": limits, "periods": []}


def _balanced_view(study: Study, pv_mw: Mapping[BusLabel, float]) -> dict[str, Any]:
    network, places = study.network, geometry(study.network)
    scaled, buses = drawing_scale(places), sorted(network.node_of_bus)
    return {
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
    }


def state_view(assessment: Assessment, needed: Sequence[int], wanted: Sequence[int] = ()) -> dict[str, Any]:
    """The states of the `needed` periods, and of the `wanted` ones too if they are small. It opens at the tightest."""
    network, (period, fault) = assessment.study.network, assessment.tightest()
    states, trimmed = chosen_states(assessment, network.node_count + len(network.branches), needed, wanted)
    return packed_periods([_period(assessment, own, faults) for own, faults in states.items()]) | {
        "start": {"period": list(states).index(period), "fault": _branch_of_fault(assessment, fault)},
        "trimmed": trimmed,
    }


def _branch_of_fault(assessment: Assessment, fault: int) -> int:
    return MISSING if fault == NO_FAULT else int(assessment.system.grid.faults[fault]["branch"])


def _period(assessment: Assessment, period: int, faults: Sequence[int]) -> dict[str, Any]:
    system, operation, verdict = assessment.system, assessment.operation, assessment.verdict
    network, alone = system.study.network, np.array([period])
    cases = system.cases(alone)
    space = space_of(system, operation, cases, alone)
    values, states = np.full((len(faults), network.node_count + len(network.branches)), MISSING), []
    broken = assessment.broken[period]
    for row, fault in zip(values, faults, strict=True):
        tie = int(verdict.tie[period, fault + 1])
        if solved := snapshot(cases, space, 0, fault, tie):
            row[:] = packed_readings(solved.vm_pu, solved.loading_percent)
        states.append(
            {
                "fault": _branch_of_fault(assessment, fault),
                "ties": [] if tie == NO_TIE else system.grid.ties["branch"][ties_of(system.grid, tie)].tolist(),
                "solved": solved is not None,
                "broken": bool(broken[fault + 1]),
            }
        )
    opened = system.wiring.names(~operation.topologies[operation.slot[period]])
    return {
        "label": system.study.horizon.labels[period],
        "open": [network.branch_position[name] for name in opened],
        "states": states,
        "values": values,
    }
