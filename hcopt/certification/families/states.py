"""One state of a whole family, as one tree.

The nodes within a span, with their spurs, stand twice: once fed from each end. A copy draws its node's demand times the
share of the break that lies beyond it. With whole shares that is a true tree, and copies with no power beside it.
"""

from hcopt.certification.families.shares import NEVER, how_often, span_of_edge
from hcopt.certification.families.skeletons import FIRST, LAST, LEFT, NO_LINK, RIGHT
from hcopt.certification.families.workspace import Workspace
from hcopt.flow.grid import NO_EDGE, NO_FAULT, OPEN
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Ints
from hcopt.states.cases import split_case
from hcopt.states.contingencies import actions_of, feeds_more
from hcopt.states.layout import NO_TIE

_BOTH = -1  # in place of a side


@inlined
def fault_edge(work: Workspace, fault: int) -> int:
    return NO_EDGE if fault == NO_FAULT else work.cases.grid.faults[fault].edge


@kernel
def may_be_the_break(work: Workspace, fault: int) -> bool:
    """Whether the faulted branch is open in some of the family's trees, which then have no such fault."""
    edge = fault_edge(work, fault)
    if edge == NO_EDGE or span_of_edge(work, edge) < 0:
        return False
    link = work.chains.link_of_edge[edge]
    return work.chains.may_open[link] and how_often(work, link, link) != NEVER


@kernel
def list_ties(work: Workspace, case: int) -> int:
    """Write the case's restorations to the scratch options, and count them. With none, the case says nothing yet.

    A span's first tie stands for its break, wherever that is. A fault within a span moves the break to itself.
    """
    grid, family, chains, options = work.cases.grid, work.family, work.chains, work.scratch.options
    period, fault = split_case(work.cases, case)
    edge, count = fault_edge(work, fault), 0
    options[0] = NO_TIE
    if work.cases.unsolved[case]:  # a plan need not give it a solution, so nothing follows from it
        return 0
    if edge == NO_EDGE:
        return 1
    if family.edge_port[edge] == OPEN or grid.faults[fault].most_ties > 1:  # leaving a case out keeps a bound valid
        return 0
    if may_be_the_break(work, fault):
        # Where it is the break, this is the normal state, unless a fault changes what the PV feeds in.
        spans, effect = family.spans[span_of_edge(work, edge)], work.controls.effect[period]
        is_alike = spans[FIRST] < spans[LAST]
        for control in range(effect.shape[1]):
            is_alike &= effect[0, control] == effect[1, control]
        return int(is_alike)
    if grid.faults[fault].port != OPEN or span_of_edge(work, edge) >= 0:
        return 1
    enter = work.states.position[0, :, LEFT]
    for span in range(len(family.whole)):
        first, last = family.whole[span, FIRST], family.whole[span, LAST]
        left, right = chains.ends[first, LEFT], chains.ends[last, RIGHT]
        if feeds_more(grid, fault, family.edge_port, enter, family.leave, NO_TIE, left, right):
            for tie in range(chains.first_tie[chains.edge[first]], chains.first_tie[chains.edge[first] + 1]):
                options[count] = tie
                count += 1
    return max(count, 1)


@kernel
def grow_state(work: Workspace, state: int, case: int, tie: int) -> None:
    """After a fault it has only the zones that the fault or its tie touch, and those that are violated anyway."""
    grid, family, wanted = work.cases.grid, work.family, work.scratch.wanted
    period, fault = split_case(work.cases, case)
    head, faulted, decided = work.states.heads[state], fault_edge(work, fault), -1
    head.case, head.tie = case, tie
    if fault == NO_FAULT or len(grid.meters) > 0:  # a source's export is of all its zones
        wanted[:] = True
    else:
        copy_into(wanted, work.violated_zones[period])
    if faulted != NO_EDGE:
        decided = _touch(work, faulted)
        for action in actions_of(grid, fault):
            family.edge_port[action.edge] = max(action.port, OPEN)
    closed, was = NO_EDGE, OPEN
    if tie != NO_TIE:
        closed = grid.ties[tie].edge
        decided, was = _touch(work, closed), family.edge_port[closed]
        family.edge_port[closed] = grid.ties[tie].port
    _unfold(work, state, period, decided, faulted)
    if tie != NO_TIE:
        family.edge_port[closed] = was
    if faulted != NO_EDGE:
        for action in actions_of(grid, fault):
            family.edge_port[action.edge] = action.edge


@kernel
def _touch(work: Workspace, edge: int) -> int:
    """Want the zones at an edge's ends, and at its span's. Gives that span, or -1."""
    chains, span = work.chains, span_of_edge(work, edge)
    for end in range(2):
        node, last_edge = work.cases.grid.graph.ends[edge, end], edge
        if span >= 0:
            link = work.family.whole[span, end]
            node, last_edge = chains.ends[link, end], chains.edge[link]
        work.scratch.wanted[last_edge] = True
        for side in range(2):
            work.scratch.wanted[work.states.copies[0, work.states.position[0, node, side]].zone] = True
    return span


@kernel
def _unfold(work: Workspace, state: int, period: int, decided: int, faulted: int) -> None:
    """Depth first from the root. The span `decided` stands once: it is closed, or open at the fault."""
    grid, family, chains, pending = work.cases.grid, work.family, work.chains, work.scratch.pending
    graph, steps, copies = grid.graph, work.states.steps[state], work.states.copies[state]
    at, head, demand = work.states.position[state], work.states.heads[state], work.cases.demand[period]
    for position in range(work.states.size[state, 0]):
        at[steps[position].node, LEFT] = at[steps[position].node, RIGHT] = -1
    size, head.terms = 0, 0
    waiting = _wait(pending, 0, 0, NO_EDGE, 0, NO_LINK, NO_LINK, _BOTH)
    while waiting:
        waiting -= 1
        node, edge, parent = pending[waiting, 0], pending[waiting, 1], pending[waiting, 2]
        first, last, side = pending[waiting, 3], pending[waiting, 4], pending[waiting, 5]
        step, copy = steps[size], copies[size]
        step.node, step.edge, step.parent = node, edge, parent
        copy.first_link, copy.last_link, copy.side = first, last, max(side, LEFT)
        is_source = parent == 0
        copy.zone = len(graph.ends) if is_source else edge if steps[parent].parent == 0 else copies[parent].zone
        for each in range(2):
            if side in (each, _BOTH):
                at[node, each] = size
        shunt = grid.shunt[node]
        if size:
            step.port = family.edge_port[edge]
            port, end = grid.ports[step.port], int(graph.ends[edge, 1] == node)
            step.squared_ratio, step.impedance = port.squared_ratio[end], port.impedance[end]
            shunt += port.shunt[end]
            # The edge is closed just when the node below it is in use.
            if first == NO_LINK:
                copies[parent].shunt += port.shunt[1 - end]
            elif first == copies[parent].first_link and last == copies[parent].last_link:
                work.states.terms[state, copies[parent].term].shunt += port.shunt[1 - end]
            elif port.shunt[1 - end] != 0:
                _add_term(work, state, parent, first, last, 0j, port.shunt[1 - end])
        for index in range(graph.first_link[node], graph.first_link[node + 1]):
            onward, child = graph.link_edge[index], graph.link_node[index]
            if onward == edge or (size > 0 and is_source and not work.scratch.wanted[onward]):
                continue
            stub, span, link = grid.stub[onward], span_of_edge(work, onward), chains.link_of_edge[onward]
            is_open, is_undecided = family.edge_port[onward] == OPEN, span >= 0 and span != decided
            if stub >= 0 and grid.terminals[stub].node == node:
                if is_undecided or (is_open and span >= 0):  # it hangs only if it is the break
                    _add_term(work, state, size, link, link, 0j, grid.terminals[stub].shunt)
                elif is_open and onward != faulted:
                    shunt += grid.terminals[stub].shunt
            if not is_undecided:
                if not is_open:
                    waiting = _wait(pending, waiting, child, onward, size, first, last, side)
            elif chains.ends[link, LEFT] == node:
                if link < family.whole[span, LAST]:
                    waiting = _wait(pending, waiting, child, onward, size, link + 1, family.whole[span, LAST], LEFT)
            elif link > family.whole[span, FIRST]:
                waiting = _wait(pending, waiting, child, onward, size, family.whole[span, FIRST], link - 1, RIGHT)
        if first == NO_LINK:
            copy.demand, copy.shunt = demand[node], shunt
        else:
            copy.demand, copy.shunt, copy.term = 0j, 0j, head.terms
            _add_term(work, state, size, first, last, demand[node], shunt)
        size += 1
    work.states.size[state, 0] = size


@inlined
def _wait(pending: Ints, waiting: int, node: int, edge: int, parent: int, first: int, last: int, side: int) -> int:
    pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = node, edge, parent
    pending[waiting, 3], pending[waiting, 4], pending[waiting, 5] = first, last, side
    return waiting + 1


@inlined
def _add_term(
    work: Workspace, state: int, position: int, first: int, last: int, demand: complex, shunt: complex
) -> None:
    head = work.states.heads[state]
    term = work.states.terms[state, head.terms]
    term.position, term.first_link, term.last_link, term.demand, term.shunt = position, first, last, demand, shunt
    head.terms += 1


@inlined
def column_on(work: Workspace, column: int, side: int) -> int:
    """The column of the part of a control that is fed from one side; -1 if the other side's has all of it."""
    return column if side == RIGHT else work.family.twin[column]
