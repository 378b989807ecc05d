"""A family as columns: each link's share of its break, and each control's part on either side of it."""

import numpy as np

from hcopt.certification.families.skeletons import FIRST, LAST, NO_LINK
from hcopt.certification.families.workspace import NO_COLUMN, Workspace
from hcopt.flow.grid import OPEN
from hcopt.kernels.jit import inlined, kernel
from hcopt.kernels.simplex import copy_into
from hcopt.numerics.arrays import Ints

NEVER, SOMETIMES, ALWAYS = range(3)


@kernel
def lay_out_family(work: Workspace, spans: Ints) -> None:
    family, chains, controls, graph = work.family, work.chains, work.controls, work.cases.grid.graph
    for edge in range(len(family.edge_port)):
        family.edge_port[edge] = edge if graph.built[edge] or graph.switchable[edge] else OPEN
    family.span_of_link[:] = -1
    family.link_column[:] = NO_COLUMN
    family.most[:] = np.inf
    family.total[:] = 0.0
    family.total[: controls.site_count] = 1.0
    column = len(controls.upper)
    for span in range(len(spans)):
        first, last = spans[span, FIRST], spans[span, LAST]
        family.whole[span, FIRST] = family.spans[span, FIRST] = first
        family.whole[span, LAST] = family.spans[span, LAST] = last
        if first == last:
            family.edge_port[chains.edge[first]] = OPEN
            continue
        for link in range(first, last + 1):
            family.span_of_link[link] = span
            if chains.may_open[link]:
                family.link_column[link] = column
                column += 1
    for own in range(len(controls.upper)):
        family.twin[own] = NO_COLUMN
        link = chains.link_after[family.column_node[own]]
        if link != NO_LINK and family.span_of_link[link] >= 0 and link > family.whole[family.span_of_link[link], FIRST]:
            family.twin[own], family.total[column] = column, family.total[own]
            column += 1
    copy_into(work.scratch.edge_port, family.edge_port)
    bound_columns(work)


@kernel
def bound_columns(work: Workspace) -> None:
    """For the spans as they are now."""
    family, controls = work.family, work.controls
    family.lower[:] = 0.0
    family.upper[:] = 0.0
    for own in range(len(controls.upper)):
        family.upper[own] = controls.upper[own]
        if family.twin[own] != NO_COLUMN:
            link = work.chains.link_after[family.column_node[own]]
            spans = family.spans[family.span_of_link[link]]
            family.upper[family.twin[own]] = controls.upper[own] if spans[LAST] >= link else 0.0
            family.upper[own] = controls.upper[own] if spans[FIRST] < link else 0.0
    for column in range(len(family.upper)):
        family.upper[column] = min(family.upper[column], family.most[column])
    for period in range(len(controls.column)):
        family.upper[controls.column[period, -1]] = 0.0  # a plan has no violation
    for span in range(len(family.spans)):
        first, last = family.spans[span, FIRST], family.spans[span, LAST]
        for link in range(first, last + 1):
            if family.link_column[link] != NO_COLUMN:
                family.lower[family.link_column[link]] = 1.0 if first == last else 0.0
                family.upper[family.link_column[link]] = 1.0


@kernel
def sum_shares(work: Workspace) -> None:
    """Call this whenever the point has moved."""
    family = work.family
    for span in range(len(family.whole)):
        before = 0.0
        for link in range(family.whole[span, FIRST], family.whole[span, LAST] + 1):
            family.share_before[link, 0] = before
            if family.link_column[link] != NO_COLUMN:
                before += family.point[family.link_column[link]]
            family.share_before[link, 1] = before


@inlined
def share_between(work: Workspace, first_link: int, last_link: int) -> float:
    return work.family.share_before[last_link, 1] - work.family.share_before[first_link, 0]


@inlined
def how_often(work: Workspace, first_link: int, last_link: int) -> int:
    """In which of the family's trees a break lies between two links."""
    if first_link == NO_LINK:
        return ALWAYS
    span = work.family.span_of_link[first_link]
    first, last = work.family.spans[span, FIRST], work.family.spans[span, LAST]
    if last < first_link or first > last_link:
        return NEVER
    return ALWAYS if first_link <= first and last <= last_link else SOMETIMES


@inlined
def span_of_edge(work: Workspace, edge: int) -> int:
    link = work.chains.link_of_edge[edge]
    return -1 if link == NO_LINK else work.family.span_of_link[link]


@kernel
def rate_spans(work: Workspace) -> None:
    """Leave in the scratch the link before which each span is best split, and the MW that is fed both ways."""
    family, chains, normal, by_link = work.family, work.chains, work.states.terms[0], work.scratch.by_link
    by_link[:] = 0.0
    for index in range(work.states.heads[0].terms):
        term = normal[index]
        share = share_between(work, term.first_link, term.last_link)
        first = family.whole[family.span_of_link[term.first_link], FIRST]
        by_link[first] += min(share, 1 - share) * abs(term.demand + term.shunt)
    for own in range(len(family.twin)):
        if family.twin[own] != NO_COLUMN:
            link = chains.link_after[family.column_node[own]]
            by_link[link] += min(family.point[own], family.point[family.twin[own]])
    for span in range(len(family.spans)):
        first, last = family.spans[span, FIRST], family.spans[span, LAST]
        work.scratch.span_link[span], work.scratch.span_mw[span] = NO_LINK, -1.0
        for link in range(first + 1, last + 1):
            share = family.share_before[link, 0]
            split_mw = by_link[link] + min(share, 1 - share) * by_link[family.whole[span, FIRST]]
            split_mw = max(split_mw, 0.0) + 1e-9 * min(link - first, last + 1 - link)  # else the middle of the widest
            if split_mw > work.scratch.span_mw[span]:
                work.scratch.span_link[span], work.scratch.span_mw[span] = link, split_mw


@kernel
def keep_half(work: Workspace, link: int, after: bool) -> None:
    """Narrow a span to its links before this one, or to the others."""
    span, may_open = work.family.spans[work.family.span_of_link[link]], work.chains.may_open
    if after:
        span[FIRST] = link
        while not may_open[span[FIRST]]:
            span[FIRST] += 1
    else:
        span[LAST] = link - 1
        while not may_open[span[LAST]]:
            span[LAST] -= 1
    bound_columns(work)
