"""One state of a whole family, as one tree.

The nodes within a span, with their spurs, stand twice: once fed from each end. A copy draws its node's demand times the
share of the break that lies beyond it. With whole shares that is a true tree, and copies with no power beside it.
"""

from hcopt.certification.families.shares import NEVER, how_often, span_of_edge
from hcopt.certification.families.skeletons import FIRST, LAST, LEFT, NO_LINK, RIGHT
from hcopt.certification.families.workspace import Workspace
from hcopt.flow.grid import FAULTED, HANGING, NO_EDGE, NO_FAULT, OPEN
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Ints
from hcopt.states.cases import split_case
from hcopt.states.contingencies import actions_of, add_join, list_from_joins, parts_at, take_tie
from hcopt.states.layout import NO_TIE

_BOTH = -1  # in place of a side


@inlined
def fault_edge(work: Workspace, fault: int) -> int:
    """That of an outage which is not wide."""
    faults = work.cases.grid.faults
    return NO_EDGE if fault == NO_FAULT or faults[fault].is_wide else faults[fault].edge


@kernel
def may_be_the_break(work: Workspace, fault: int) -> bool:
    """Whether the faulted branch is open in some of the family's trees, which then have no such fault."""
    edge = fault_edge(work, fault)
    return edge != NO_EDGE and _may_break_at(work, edge)


@inlined
def _may_break_at(work: Workspace, edge: int) -> bool:
    link = work.chains.link_of_edge[edge]
    return span_of_edge(work, edge) >= 0 and work.chains.may_open[link] and how_often(work, link, link) != NEVER


@inlined
def _surely_happens(work: Workspace, fault: int) -> bool:
    """In all the trees that are left of the family."""
    surely = work.chains.always_happens[fault]
    for action in actions_of(work.cases.grid, fault):
        surely |= (
            action.can_fault and work.family.edge_port[action.edge] != OPEN and not _may_break_at(work, action.edge)
        )
    return surely


@kernel
def list_ties(work: Workspace, case: int) -> int:
    """Write the case's restorations to the scratch options, and count them. With none, the case says nothing yet.

    A span's first tie stands for its break, wherever that is. An outage within a span moves the break to itself.
    """
    grid, family = work.cases.grid, work.family
    period, fault = split_case(work.cases, case)
    edge, work.scratch.options[0] = fault_edge(work, fault), NO_TIE
    if work.cases.unsolved[case]:  # a plan need not give it a solution, so nothing follows from it
        return 0
    if fault != NO_FAULT and grid.faults[fault].is_wide:  # leaving a case out keeps a bound valid
        return _list_sets(work, fault) if _surely_happens(work, fault) else 0
    if edge == NO_EDGE:
        return 1
    if family.edge_port[edge] == OPEN:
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
    return _list_sets(work, fault)


@kernel
def _list_sets(work: Workspace, fault: int) -> int:
    """A span that the outage cuts joins nothing. What it leaves of it is fed from the ends, wherever the break is."""
    grid, family, chains, scratch = work.cases.grid, work.family, work.chains, work.scratch
    enter, count = work.states.position[0, :, LEFT], 0
    scratch.decided[:] = False
    for action in actions_of(grid, fault):
        span = span_of_edge(work, action.edge)
        if span >= 0:
            scratch.decided[span], scratch.edge_port[action.edge] = True, OPEN
    for span in range(len(family.whole)):
        if not scratch.decided[span]:
            first, last = family.whole[span, FIRST], family.whole[span, LAST]
            left, right = chains.ends[first, LEFT], chains.ends[last, RIGHT]
            parts = parts_at(grid, fault, scratch.edge_port, enter, family.leave, left, right)
            for tie in range(chains.first_tie[chains.edge[first]], chains.first_tie[chains.edge[first] + 1]):
                count = add_join(grid, fault, tie, parts, scratch.joins, count)
    _put_back(work, fault, NO_TIE)
    count = list_from_joins(grid, fault, scratch.joins[:count], scratch.options)
    return count if count < len(scratch.options) else 0


@kernel
def grow_state(work: Workspace, state: int, case: int, tie: int) -> None:
    """After a fault it has only the zones that the outage or its ties touch, and those that are violated anyway."""
    grid, wanted, edge_port = work.cases.grid, work.scratch.wanted, work.scratch.edge_port
    period, fault = split_case(work.cases, case)
    head, rest = work.states.heads[state], tie
    head.case, head.tie = case, tie
    work.scratch.decided[:] = False
    if fault == NO_FAULT or len(grid.meters) > 0:  # a source's export is of all its zones
        wanted[:] = True
    else:
        copy_into(wanted, work.violated_zones[period])
    if fault != NO_FAULT:
        for action in actions_of(grid, fault):
            if _touch(work, action.edge) >= 0 and not grid.faults[fault].is_wide:
                edge_port[action.edge] = OPEN  # it may be the break, with no fault
            else:
                edge_port[action.edge] = action.if_open if edge_port[action.edge] == OPEN else action.port
    while rest != NO_TIE:
        own, rest = take_tie(grid, rest)
        _touch(work, grid.ties[own].edge)
        edge_port[grid.ties[own].edge] = grid.ties[own].port
    _unfold(work, state, period)
    _put_back(work, fault, tie)


@kernel
def _put_back(work: Workspace, fault: int, restoration: int) -> None:
    grid, normal, edge_port = work.cases.grid, work.family.edge_port, work.scratch.edge_port
    if fault != NO_FAULT:
        for action in actions_of(grid, fault):
            edge_port[action.edge] = normal[action.edge]
    while restoration != NO_TIE:
        tie, restoration = take_tie(grid, restoration)
        edge_port[grid.ties[tie].edge] = normal[grid.ties[tie].edge]


@kernel
def _touch(work: Workspace, edge: int) -> int:
    """Want the zones at an edge's ends, and at its span's. Gives that span, which is now decided, or -1."""
    chains, span = work.chains, span_of_edge(work, edge)
    if span >= 0:
        work.scratch.decided[span] = True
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
def _unfold(work: Workspace, state: int, period: int) -> None:
    """Depth first from the root. A span that is decided stands once: it is closed, but for where the outage cuts it."""
    grid, family, chains, pending = work.cases.grid, work.family, work.chains, work.scratch.pending
    graph, steps, copies = grid.graph, work.states.steps[state], work.states.copies[state]
    at, head, demand = work.states.position[state], work.states.heads[state], work.cases.demand[period]
    for position in range(work.states.size[state, 0]):
        at[steps[position].node, LEFT] = at[steps[position].node, RIGHT] = -1
    size, head.terms, edge_port = 0, 0, work.scratch.edge_port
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
            step.port = edge_port[edge]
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
            span, link = span_of_edge(work, onward), chains.link_of_edge[onward]
            is_open, is_undecided = edge_port[onward] <= OPEN, span >= 0 and not work.scratch.decided[span]
            if is_open or is_undecided:
                shunt += _hang(work, state, size, node, onward)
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
def _hang(work: Workspace, state: int, position: int, node: int, edge: int) -> complex:
    """What an edge that is open, or may be, draws at a node. What depends on its being the break becomes a term."""
    grid, port, link = work.cases.grid, work.scratch.edge_port[edge], work.chains.link_of_edge[edge]
    stub, is_in_span = _shunt_at(work, grid.stub[edge], node), span_of_edge(work, edge) >= 0
    if port == FAULTED or (port <= HANGING and grid.terminals[HANGING - port].node != node):
        return 0j
    hanging = grid.terminals[HANGING - port].shunt if port <= HANGING else 0j
    if is_in_span and work.chains.may_open[link] and stub != hanging:
        _add_term(work, state, position, link, link, 0j, stub - hanging)
    return stub if port == OPEN and not is_in_span else hanging


@inlined
def _shunt_at(work: Workspace, terminal: int, node: int) -> complex:
    terminals = work.cases.grid.terminals
    return terminals[terminal].shunt if terminal >= 0 and terminals[terminal].node == node else 0j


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
