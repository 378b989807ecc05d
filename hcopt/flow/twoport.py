"""Parallel circuits as one two-port, and what flows into each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hcopt.study import Section


@dataclass(frozen=True)
class Terminal:
    """One end of one branch. The power into it is `share` * (the two-port's series power) + `shunt` * |V|^2."""

    node: int
    share: complex
    shunt: complex
    rating_pu: float


@dataclass(frozen=True)
class TwoPort:
    """A ratio at the from node, a series impedance, and at each node a shunt that draws `shunt` * |V|^2."""

    ratio: float
    impedance_pu: complex
    from_shunt: complex
    to_shunt: complex
    terminals: tuple[tuple[Terminal, Terminal], ...]  # for each section, its own from end and then its to end

    @property
    def by_child(self) -> tuple[tuple[float, float], tuple[complex, complex], tuple[complex, complex]]:
        """The squared ratio, impedance and shunt of a step that ends at the from node, and of one at the to node."""
        squared, impedance = self.ratio**2, self.impedance_pu
        return (squared, 1 / squared), (impedance * squared, impedance), (self.from_shunt, self.to_shunt)


def in_parallel(sections: Sequence[Section], from_node: int) -> TwoPort:
    """Combine sections between the same two nodes. Unequal ratios drive a circulating current, which is a shunt."""
    turned = [section.from_node != from_node for section in sections]
    aligned = [_reversed(section) if turn else section for section, turn in zip(sections, turned, strict=True)]
    ratio, impedance = aligned[0].ratio, aligned[0].impedance_pu
    if len(aligned) > 1:
        impedance = 1 / sum(ratio / section.ratio / section.impedance_pu for section in aligned)
    pairs = [_terminals(section, ratio, impedance, alone=len(aligned) == 1) for section in aligned]
    return TwoPort(
        ratio=ratio,
        impedance_pu=impedance,
        from_shunt=sum(at_from.shunt for at_from, _ in pairs),
        to_shunt=sum(at_to.shunt for _, at_to in pairs),
        terminals=tuple(pair[::-1] if turn else pair for pair, turn in zip(pairs, turned, strict=True)),
    )


def with_circuits(section: Section, part: float) -> Section:
    """A section of which only `part` of the circuits are left."""
    return replace(
        section,
        impedance_pu=section.impedance_pu / part,
        from_shunt_pu=section.from_shunt_pu * part,
        to_shunt_pu=section.to_shunt_pu * part,
        from_rating_pu=section.from_rating_pu * part,
        to_rating_pu=section.to_rating_pu * part,
    )


def hanging_from(section: Section, node: int) -> Terminal:
    """The live end of a section whose other end is open."""
    if section.from_node != node:
        section = _reversed(section)
    behind_impedance = section.to_shunt_pu / (1 + section.impedance_pu * section.to_shunt_pu)
    admittance = (section.from_shunt_pu + behind_impedance) / section.ratio**2
    return Terminal(node, 0j, admittance.conjugate(), section.from_rating_pu)


def _reversed(section: Section) -> Section:
    """The same section, described from its other end."""
    squared = section.ratio**2
    return Section(
        from_node=section.to_node,
        to_node=section.from_node,
        impedance_pu=section.impedance_pu * squared,
        from_shunt_pu=section.to_shunt_pu / squared,
        to_shunt_pu=section.from_shunt_pu / squared,
        ratio=1 / section.ratio,
        from_rating_pu=section.to_rating_pu,
        to_rating_pu=section.from_rating_pu,
    )


def _terminals(section: Section, ratio: float, impedance: complex, alone: bool) -> tuple[Terminal, Terminal]:
    share, from_admittance, to_admittance = 1 + 0j, section.from_shunt_pu / section.ratio**2, section.to_shunt_pu
    if not alone:
        series = 1 / section.impedance_pu
        share = series * impedance * ratio / section.ratio
        from_admittance += series * (1 / section.ratio - 1 / ratio) / section.ratio
        to_admittance -= series * (ratio / section.ratio - 1)
    return (
        Terminal(section.from_node, share.conjugate(), from_admittance.conjugate(), section.from_rating_pu),
        Terminal(section.to_node, share.conjugate(), to_admittance.conjugate(), section.to_rating_pu),
    )


def with_live_ends(two_port: TwoPort, first_end: int, live_ends: Sequence[Terminal]) -> TwoPort:
    """With further branches beside it that hang from one of its nodes."""
    return replace(
        two_port,
        from_shunt=two_port.from_shunt + sum(end.shunt for end in live_ends if end.node == first_end),
        to_shunt=two_port.to_shunt + sum(end.shunt for end in live_ends if end.node != first_end),
        terminals=(*two_port.terminals, *((end, end) for end in live_ends)),
    )
