"""Which branches switch and which fault."""

from collections.abc import Sequence

from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.settings import branch_name
from hcopt.study import SWITCH_TYPE, Branch, Network


def switching_sets(network: Network) -> dict[str, frozenset[str]]:
    """The branches that each keyword of `[switching]` stands for."""
    in_service = network.inventory.lines_in_service
    couplers = {branch.name for branch in network.branches if branch.kind == "switch" and not branch.closed}
    switched = {branch.name for branch in network.branches if branch.has_switch and branch.name in in_service}
    lines = _of_kinds(network, "line")
    return {"lines": lines, "switched": frozenset(switched | couplers), "all": lines | couplers}


def fault_sets(network: Network) -> dict[str, frozenset[str]]:
    everything = _of_kinds(network, "line", "trafo", "trafo3w")
    return {"none": frozenset(), "lines": _of_kinds(network, "line"), "all": everything}


def default_switching(network: Network) -> str:
    """The keyword for the branches that switch where a study names none."""
    names = switching_sets(network)["switched"]
    switched = [branch for branch in network.branches if branch.name in names]
    has_tie = any(_is_tie(branch, network) for branch in switched)
    return "switched" if any(branch.closed for branch in switched) and has_tie else "lines"


def resolve_switching(choice: str | Sequence[str], network: Network, findings: Findings) -> frozenset[str]:
    where = "switching.branches"
    if isinstance(choice, str):
        names = switching_sets(network)[choice]
    else:
        names = _known(choice, network, where, findings)
        for name in sorted(names & _of_kinds(network, "trafo3w")):
            findings.refuse(where, f"{name} cannot switch: a three-winding transformer stays as built")
    for group in _parallel_groups(network):
        inside, outside = ([name for name in group if (name in names) == side] for side in (True, False))
        if inside and outside and not isinstance(choice, str):
            findings.refuse(where, f"{listing(inside)} switches as one with {listing(outside)}; name them all, or none")
        elif inside and outside:
            findings.note(
                f"{listing(inside)} stays closed, as it is parallel to {listing(outside)}, which cannot switch."
            )
    ties = [branch.name for branch in network.branches if _is_tie(branch, network) and branch.kind != "trafo"]
    if isinstance(choice, str) and (idle := [name for name in ties if name not in names]):
        findings.note(
            f'These open branches are not among "{choice}", and never close: {listing(idle)}. '
            'To use them, set branches = "all" under [switching].'
        )
    return names


def resolve_faults(choice: str | Sequence[str], network: Network, findings: Findings) -> frozenset[str]:
    return (
        fault_sets(network)[choice] if isinstance(choice, str) else _known(choice, network, "faults.branches", findings)
    )


def rated_branch(network: Network, text: str) -> str:
    """The branch that is given a limit of its own. Raises a ValueError with the cause."""
    name = branch_name(text)
    if name.startswith("switch "):
        raise ValueError("a switch has no loading limit; name a line or a transformer")
    if name not in network.branch_position:
        raise ValueError(why_unknown(name, network))
    return name


def _of_kinds(network: Network, *kinds: str) -> frozenset[str]:
    return frozenset(branch.name for branch in network.branches if branch.kind in kinds)


def _is_tie(branch: Branch, network: Network) -> bool:
    section, busbar = branch.sections[0], network.busbar
    return not branch.closed and branch.in_fed_network and busbar[section.from_node] != busbar[section.to_node]


def _parallel_groups(network: Network) -> list[list[str]]:
    between: dict[frozenset[int], list[str]] = {}
    for branch in network.branches:
        if branch.closed and branch.in_fed_network and branch.kind != "trafo3w":
            section = branch.sections[0]
            between.setdefault(frozenset((section.from_node, section.to_node)), []).append(branch.name)
    return [group for group in between.values() if len(group) > 1]


def _known(names: Sequence[str], network: Network, where: str, findings: Findings) -> frozenset[str]:
    known = {branch.name for branch in network.branches if not branch.fuses}
    unknown = [name for name in dict.fromkeys(names) if name not in known]
    findings.refuse_each(((where, why_unknown(name, network)) for name in unknown), len(unknown), where)
    return frozenset(names) - set(unknown)


def why_unknown(name: str, network: Network) -> str:
    switches = network.net.switch[["et", "element"]].itertuples()
    switch = next((row for row in switches if f"switch {row.Index}" == name), None)
    if switch is None:
        return f'the network has no branch {quoted(name)}; branches are named as "line 7", "trafo 0" or "switch 5"'
    if switch.et == "b":
        return f"{name} is a closed bus coupler, whose buses are fused; it can neither switch nor fault"
    kind = next(kind for kind, letter in SWITCH_TYPE.items() if letter == switch.et)
    return f'{name} is no bus coupler; name its branch, "{kind} {switch.element}"'
