"""A study's switch sections as the grid's outages."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from hcopt.errors import InputError, InputProblem
from hcopt.flow.grid import NamedGrid, Outage
from hcopt.states.contingencies import empty_options, most_ties_at_once, restorations_of
from hcopt.states.layout import make_layouts
from hcopt.study import NO_NODE, Study
from hcopt.study.outages import find_outages

_TORN = "takes in part of a loop of closed bus couplers, which only verify can follow"


def section_outages(study: Study, each_fault: bool) -> list[Outage]:
    """The faults of one section share an outage, unless `each_fault` is to have its own.

    A branch that is open as built has no fault there, so other violations are tolerated for it than for a closed one.
    """
    network, found = study.network, find_outages(study)
    _refuse(study.name, {fault: _TORN for fault, section in found.items() if section.torn_nodes})
    position, alike = network.branch_position, defaultdict(list)
    for at, branch in enumerate(network.branches):
        if branch.name in found:
            alike[at if each_fault else (id(found[branch.name]), branch.closed)].append(at)
    outages = []
    for first, *others in alike.values():
        lost = found[network.branches[first].name]
        staying = (end for end in lost.open_ends if end.node != NO_NODE and end.node not in lost.nodes)
        outages.append(
            Outage(
                branch=first,
                others=tuple(position[name] for name in lost.branches) if lost.buses else (),
                nodes=lost.nodes,
                open_ends=tuple((position[end.branch], end.node) for end in staying),
                alike=tuple(others),
                is_section=True,
            )
        )
    return outages


def require_listable(study_name: str, wiring: NamedGrid) -> None:
    """Refuse a section with too many ways to restore it. What is tolerated as built rests on all of them."""
    grid, causes = wiring.grid, {}
    if not len(several := np.flatnonzero(grid.faults["most_ties"] > 1)):
        return
    layouts = make_layouts(grid, grid.graph.built[None], np.zeros(1, np.int64))
    room, most = len(empty_options(grid)), most_ties_at_once(grid)
    for fault in several.tolist():
        if (needed := grid.faults[fault]["most_ties"]) > most:
            causes[wiring.fault_name(fault)] = f"can need {needed} ties at once, and hcopt can plan for {most} here"
        elif len(restorations_of(grid, layouts, 0, fault)) == room:
            causes[wiring.fault_name(fault)] = f"has {room:,} or more sets of ties as built, which is too many"
    _refuse(study_name, causes)


def _refuse(study_name: str, causes: Mapping[str, str]) -> None:
    """Unless there are no `causes`, which are by fault."""
    if causes:
        advice = 'Mend the file\'s switches, leave this fault out, or set isolation = "branch"'
        raise InputError(
            InputProblem(study_name, "faults.isolation", f"the section of {fault} {cause}. {advice}")
            for fault, cause in causes.items()
        )
