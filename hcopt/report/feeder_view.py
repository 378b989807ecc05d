"""What `assets/network.js` and `assets/phases.js` need to draw a three-phase feeder.

The nodes of this view are the places where a voltage counts: each fed phase of each bus.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcopt.flow.phases.tables import PER_PU
from hcopt.report.feeder_assessment import FeederAssessment
from hcopt.report.geometry import feeder_geometry
from hcopt.report.page import phase_colours
from hcopt.report.phases import phase_names, phases_in_order
from hcopt.report.view_data import MISSING, chosen_states, drawing_scale, packed_periods, packed_readings
from hcopt.states.phases.outages import NORMAL
from hcopt.study.feeder import Feeder
from hcopt.study.feeder_study import FeederStudy
from hcopt.study.network import BusLabel

_LOW_VOLTAGE_KV = 0.6  # to ground
_MOST_PROFILES = 4


def feeder_view(study: FeederStudy, pv_mw: Mapping[BusLabel, float]) -> dict[str, Any]:
    feeder, places, names = study.network, feeder_geometry(study.network), phase_names(study.network)
    scaled, phases = drawing_scale(places), phases_in_order(names)
    plants: dict[str, dict[str, float]] = {name: {} for name in names}
    for site, mw in pv_mw.items():
        plants[str(site).partition(".")[0]][str(site)] = round(mw, 4)
    fed = [feeder.buses[feeder.bus_position[name]] for name in names]
    position = {feeder.bus_position[name]: at for at, name in enumerate(names)}
    first_node = np.cumsum([0, *map(len, names.values())]).tolist()
    has_primary = sum(bus.base_kv > _LOW_VOLTAGE_KV for bus in fed) > len(feeder.sources)
    return {
        "laidOut": places.laid_out,
        "buses": [
            {
                "bus": bus.name,
                "node": node,
                "phases": [phases.index(phase) for phase in names[bus.name]],
                "wires": [_wire(feeder, pair) for pair in feeder.connection(bus.name)],
                "xy": scaled(places.bus_xy[bus.name]),
                "pv": round(sum(plants[bus.name].values()), 4),
                **({"plants": plants[bus.name]} if plants[bus.name] else {}),
                **({"secondary": True} if has_primary and bus.base_kv <= _LOW_VOLTAGE_KV else {}),
            }
            for bus, node in zip(fed, first_node, strict=False)
        ],
        "branches": [
            {
                "id": branch.name,
                "path": scaled(places.paths[branch.name]) if branch.name in places.paths else [],
                "open": not branch.closed,
                "ends": list(dict.fromkeys(position[bus] for bus in branch.buses if bus in position)),
                "km": round(branch.length_km, 6),
            }
            for branch in feeder.branches
        ],
        "couplers": [],
        "sources": [first_node[position[bus]] for bus in feeder.source_buses],
        "batteries": [],
        "stations": [],
        "nodes": first_node[-1],
        "phases": [{"name": phase, "color": colour} for phase, colour in phase_colours(phases).items()],
        **_distance_words(feeder),
    }


def _wire(feeder: Feeder, pair: tuple[int, int]) -> str:
    """As it follows a bus's name in OpenDSS."""
    return ".".join(str(feeder.node_number[node]) for node in pair if node >= 0)


def _distance_words(feeder: Feeder) -> dict[str, str]:
    lines = [branch for branch in feeder.branches if branch.length_km]
    bare = sum(not line.has_length_unit for line in lines)
    if lines and bare == len(lines):
        return {"distanceUnit": "the file's own unit", "distanceNote": "The file gives its lines' lengths no unit."}
    note = f"{bare:,} of {len(lines):,} lines have a length with no unit. The file's own unit is drawn as 1 km."
    return {"distanceUnit": "km", "distanceNote": note if bare else ""}


def feeder_states(
    assessment: FeederAssessment,
    needed: Sequence[int],
    wanted: Sequence[int] = (),
    binding: Sequence[tuple[int, str | None]] = (),
) -> dict[str, Any]:
    """As `state_view`. The normal state, the first `binding` states and the tightest fault get profiles."""
    system, (period, outage) = assessment.checker.system, assessment.tightest()
    switching, edges = system.switching, len(system.band_edges)
    outage_of = {switching.fault_name(at, assessment.verdict.opened): at for at in assessment.verdict.by_outage}
    profiles = [(period, NORMAL), (period, outage), *((own, outage_of[fault]) for own, fault in binding)]
    if (after_faults := assessment.strain[period, 1:]).max(initial=-np.inf) > -np.inf:
        profiles.append((period, int(after_faults.argmax())))
    profiles = list(dict.fromkeys(profiles))[:_MOST_PROFILES]
    width = edges * (len(system.flow.metering.voltage_names) + len(system.study.network.branches))
    states, trimmed = chosen_states(assessment, width, [*needed, *(own for own, _ in profiles)], wanted)
    for own, at in profiles:
        states[own] = sorted({*states[own], at})

    def place(own: int, at: int) -> dict[str, int]:
        return {"period": list(states).index(own), "fault": _faulted_branch(assessment, at)}

    return packed_periods([_period(assessment, own, outages) for own, outages in states.items()]) | {
        "start": place(period, outage),
        "profiles": [place(*each) for each in profiles],
        "edges": edges,
        "trimmed": trimmed,
    }


def _faulted_branch(assessment: FeederAssessment, outage: int) -> int:
    name = assessment.checker.system.switching.fault_name(outage, assessment.verdict.opened)
    return MISSING if name is None else assessment.study.network.branch_position[name]


def _period(assessment: FeederAssessment, period: int, outages: Sequence[int]) -> dict[str, Any]:
    """A state's values are those at the upper edge of the regulators' bands, and then those at the lower."""
    checker, opened = assessment.checker, assessment.verdict.opened
    metering, branches = checker.system.flow.metering, assessment.study.network.branches
    loadings, broken, values, states = metering.span["loading"], assessment.broken[period], [], []
    for outage in outages:
        solved, state = assessment.solve(period, outage), assessment.state(period, outage)
        readings = solved.readings[0] if solved.is_solved[0] else np.full(solved.readings[0].shape, np.nan)
        by_edge = []
        for own in readings:
            loading = np.full(len(branches), np.nan)
            np.fmax.at(loading, metering.element[loadings], abs(own[loadings]))
            by_edge.append(packed_readings(own[metering.span["voltage"]] / PER_PU, 100 * loading))
        values.append(np.concatenate(by_edge))
        strain = np.nan_to_num(checker.in_force(outage, period).violations(readings), nan=-np.inf).max(axis=1)
        states.append(
            {
                "fault": _faulted_branch(assessment, outage),
                "faults": [at for at in checker.system.switching.outage(outage).faults if at not in opened],
                "ties": list(state.ties),
                "solved": bool(solved.is_solved[0]),
                "broken": bool(broken[outage + 1]),
                "edge": int(strain.argmax()),
            }
        )
    label = assessment.study.horizon.labels[period]
    return {"label": label, "open": sorted(opened), "states": states, "values": np.array(values)}
