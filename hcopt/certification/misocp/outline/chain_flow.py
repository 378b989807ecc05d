"""The constraint families of one state of the outline.

Each chain has the power that enters it at each end. The two add up to what it draws and loses. A current is at most
the sum of the currents drawn below it, and that times the rating bounds its square, and with it the losses.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from hcopt.certification.misocp.model.compile import Linear, add_family, add_variables
from hcopt.certification.misocp.model.ranges import Allowed
from hcopt.certification.misocp.outline.passive import Chain
from hcopt.numerics.arrays import Floats
from hcopt.study import ROOT

P, Q = 0, 1
LEAST, MOST = 0, 1


class ChainLink(NamedTuple):
    first: int
    last: int
    chain: Chain
    closed: Linear
    opens: Sequence[Linear]  # by edge: 1 where the chain is open, unless it is closed


class _Side(NamedTuple):
    """A chain seen from one end."""

    drawn: Floats  # (edges, 2, 2): between this end and each edge
    carried: Floats  # (edges,): at each edge's near end
    lost: Floats  # (edges, 2, 2): in the edges before each, at their ratings
    lost_open: Floats  # the same with no current but the chain's own
    opens: Sequence[Linear]
    opening: Floats


class ChainFlow:
    def __init__(self, block: pyo.Block, links: list[ChainLink], hubs: list[int], allowed: Allowed) -> None:
        self.block, self.links, self.hubs = block, links, hubs
        self.voltage = dict(
            zip(hubs, add_variables(block, "voltage", allowed.low[hubs], allowed.high[hubs]), strict=True)
        )
        self.ways = [way for link in links for way in ((link.first, link.last), (link.last, link.first))]
        self.out_of, self.into = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        for way, (parent, child) in enumerate(self.ways):
            self.out_of[parent].append(way)
            self.into[child].append(way)
        self.sides = [(_side(link, 0), _side(link, 1)) for link in links]
        bounds = np.array(
            [[_entering(side, _slack(link)) for side in sides] for link, sides in zip(links, self.sides, strict=True)]
        )
        entering = add_variables(block, "entering", bounds[:, :, LEAST], bounds[:, :, MOST])
        self.entering = [(entering[at : at + 2], entering[at + 2 : at + 4]) for at in range(0, len(entering), 4)]

    def build(self, demand: Mapping[int, tuple[Linear, Linear]], spread: Floats, current: Mapping[int, Linear]) -> None:
        self.radiality()
        through = self.currents(current)
        self.hub_balance(demand, spread)
        self.chain_balance(through)
        self.open_chains()
        self.voltage_drop(through)

    def radiality(self) -> None:
        """A closed chain has one direction, a hub has one parent, and the root reaches every hub."""
        block, links, count = self.block, self.links, len(self.hubs)
        feeds = add_variables(block, "feeds", 0, [child != ROOT for _, child in self.ways])
        sent = add_variables(block, "sent", 0, [count * fed.ub for fed in feeds])
        hubs = [(self.into[hub], self.out_of[hub]) for hub in self.hubs if hub != ROOT]
        add_family(
            block, "one_direction", (feeds[2 * at] + feeds[2 * at + 1] == link.closed for at, link in enumerate(links))
        )
        add_family(block, "one_parent", (sum(feeds[way] for way in into) == 1 for into, _ in hubs))
        add_family(block, "sent_if_fed", (units <= count * fed for units, fed in zip(sent, feeds, strict=True)))
        add_family(
            block,
            "reached",
            (sum(sent[way] for way in into) == 1 + sum(sent[way] for way in out) for into, out in hubs),
        )

    def currents(self, drawn: Mapping[int, Linear]) -> list[Linear]:
        """What arrives at a hub is no more than what it draws and sends on. Returns a bound on each chain's current."""
        block, feeds = self.block, self.block.feeds
        links = [link for link in self.links for _ in range(2)]
        most = [link.chain.step_up * float(link.chain.rated.min()) + link.chain.own_current for link in links]
        arriving = add_variables(block, "arriving", 0, most)
        sent = [  # an open chain's own current may be drawn at either end
            link.chain.step_up * (arriving[way] + link.chain.own_current * (feeds[way] + 1 - link.closed))
            for way, link in enumerate(links)
        ]
        rows = [current <= current.ub * feeds[way] for way, current in enumerate(arriving)]
        for hub in self.hubs[1:]:
            rows.append(
                sum(arriving[way] for way in self.into[hub]) <= drawn[hub] + sum(sent[way] for way in self.out_of[hub])
            )
            for way in self.into[hub]:  # and none goes back the way that it came
                rows.append(arriving[way] <= drawn[hub] + sum(sent[on] for on in self.out_of[hub] if on != way ^ 1))
        add_family(block, "kirchhoff", rows)
        return [
            link.chain.step_up * (arriving[2 * at] + arriving[2 * at + 1] + link.chain.own_current)
            for at, link in enumerate(self.links)
        ]

    def hub_balance(self, demand: Mapping[int, tuple[Linear, Linear]], spread: Floats) -> None:
        """`spread` is by node the interval of what its shunt and spurs add to its demand."""
        sent = defaultdict(list)
        for link, entering in zip(self.links, self.entering, strict=True):
            sent[link.first].append(entering[0])
            sent[link.last].append(entering[1])
        rows = (
            (
                -spread[hub, MOST, kind],
                demand[hub][kind] + sum(power[kind] for power in sent[hub]),
                -spread[hub, LEAST, kind],
            )
            for hub in self.hubs
            for kind in (P, Q)
            if hub != ROOT
        )
        add_family(self.block, "hub_balance", rows)

    def chain_balance(self, through: list[Linear]) -> None:
        rows = []
        for link, (first, last), current in zip(self.links, self.entering, through, strict=True):
            chain, changed = link.chain, _slack(link) * (1 - link.closed)
            drawn, per_current = chain.drawn.sum(axis=0).tolist(), np.tensordot(chain.rated, chain.loss, 1).tolist()
            at_rating = np.tensordot(chain.rated**2, chain.loss, 1).tolist()
            for kind in (P, Q):
                used = first[kind] + last[kind]
                rows.append(used >= drawn[LEAST][kind] + at_rating[LEAST][kind] - changed)
                rows.append(used <= drawn[MOST][kind] + at_rating[MOST][kind] + changed)
                rows.append(used <= drawn[MOST][kind] + per_current[MOST][kind] * current + changed)
        add_family(self.block, "chain_balance", rows)

    def open_chains(self) -> None:
        """Each end of an open chain supplies just what lies between it and the opening."""
        rows = []
        for link, sides, entering in zip(self.links, self.sides, self.entering, strict=True):
            if isinstance(link.closed, int) and link.closed:
                continue
            for side, powers in zip(sides, entering, strict=True):
                supplied = side.drawn + side.lost_open + side.opening[:, None, None] * np.array([[-1], [1]])
                for kind, power in enumerate(powers):
                    least, most = supplied[:, LEAST, kind], supplied[:, MOST, kind]
                    # When a tie closes the chain, `opens` still marks the tie.
                    rows.append(power >= _dot(least, side.opens) + min(power.lb - max(least.max(), 0), 0) * link.closed)
                    rows.append(power <= _dot(most, side.opens) + max(power.ub - min(most.min(), 0), 0) * link.closed)
        add_family(self.block, "open_chains", rows)

    def voltage_drop(self, through: list[Linear]) -> None:
        """Along a closed chain the squared voltage falls by Re(conj(Z) (what enters - what leaves)), and a remainder.

        Power drawn or lost at a place adds to the remainder by the impedance before it less that after it.
        """
        rows = []
        for link, (first, last), current in zip(self.links, self.entering, through, strict=True):
            chain = link.chain
            if chain.impedance is None or (isinstance(link.closed, int) and not link.closed):
                continue
            whole, before = complex(chain.impedance.sum()), np.concatenate([[0], chain.impedance.cumsum()])
            lever = 2 * before - whole
            by_demand = chain.drawn * np.stack([lever.real, lever.imag], axis=-1)[:, None]
            by_loss = (chain.impedance.conj() * (lever[1:] + lever[:-1]) / 2).real * chain.rated
            least, most = float(by_demand.min(axis=1).sum()), float(by_demand.max(axis=1).sum())
            drop = whole.real * (first[P] - last[P]) + whole.imag * (first[Q] - last[Q])
            remainder = chain.squared_ratio * self.voltage[link.first] - self.voltage[link.last] - drop
            reach = self._reach(link)
            rows.append(
                remainder >= least + float(by_loss.clip(max=0).sum()) * current - (reach[0] + least) * (1 - link.closed)
            )
            rows.append(
                remainder <= most + float(by_loss.clip(0).sum()) * current + (reach[1] - most) * (1 - link.closed)
            )
        add_family(self.block, "voltage_drop", rows)

    def _reach(self, link: ChainLink) -> tuple[float, float]:
        """How far below and above 0 the remainder can be while the chain is open."""
        chain, first, last = link.chain, self.voltage[link.first], self.voltage[link.last]
        assert chain.impedance is not None
        volts = np.sqrt(max(first.ub, last.ub))
        drop = float(abs(chain.impedance.sum()) * chain.own_current * chain.step_up * volts)
        return last.ub - chain.squared_ratio * first.lb + drop, chain.squared_ratio * first.ub - last.lb + drop


def _side(link: ChainLink, end: int) -> _Side:
    chain, order = link.chain, slice(None, None, 1 - 2 * end)

    def lost_before(current: Floats) -> Floats:
        lost = (chain.loss * current[:, None, None] ** 2)[order]
        return lost.cumsum(axis=0) - lost

    return _Side(
        chain.drawn[order].cumsum(axis=0)[:-1],
        chain.carried[order, end],
        lost_before(chain.rated),
        lost_before(np.minimum(chain.rated, chain.own_current)),
        link.opens[order],
        chain.opening[order],
    )


def _slack(link: ChainLink) -> float:
    return 0.0 if isinstance(link.closed, int) and link.closed else float(link.chain.opening.max())


def _entering(side: _Side, slack: float) -> Floats:
    """What enters at an end reaches each edge, but for what is drawn and lost on the way."""
    on_the_way, carried = side.drawn + side.lost, side.carried[:, None] + slack
    return np.array([(on_the_way[:, LEAST] - carried).max(axis=0), (on_the_way[:, MOST] + carried).min(axis=0)])


def _dot(weights: Floats, terms: Iterable[Linear]) -> Linear:
    return sum(weight * term for weight, term in zip(weights.tolist(), terms, strict=True))
