"""Which branches of a feeder switch, and which fault."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import networkx as nx

from hcopt.readers.findings import Findings, listing, quoted, suggestion
from hcopt.readers.settings import branch_name
from hcopt.study.feeder import Feeder, FeederBranch


def fault_sets(feeder: Feeder) -> dict[str, frozenset[str]]:
    def of_kinds(*kinds: str) -> frozenset[str]:
        return frozenset(branch.name for branch in feeder.branches if branch.kind in kinds)

    return {"none": frozenset(), "lines": of_kinds("line"), "all": of_kinds("line", "transformer")}


def default_switching(feeder: Feeder) -> str:
    lines = [branch for branch in feeder.branches if branch.kind == "line" and branch.has_switch]
    return "switched" if any(line.closed for line in lines) and any(map(feeder.is_tie, lines)) else "lines"


def find_branch(feeder: Feeder, text: str) -> str:
    """Also spelt as in OpenDSS, "Line.Sw7". Raises a ValueError with the cause."""
    name = re.sub(r"^(line|transformer|trafo|reactor)[.\s]+", r"\1 ", text.strip().lower())
    name = re.sub(r"^trafo ", "transformer ", name)
    # A study's keys lose the zeros that lead a number, so "line 7" may have been "line 007".
    alike = [own for own in feeder.branch_position if branch_name(own) == name] if name[-1:].isdigit() else []
    if len(alike) > 1 and name == text:
        raise ValueError(f'{listing(alike)} are too alike; write the one that is meant with a point, as "line.007"')
    if name not in feeder.branch_position and not alike:
        hint = suggestion(name, feeder.branch_position, 0.8) or '; branches are named as "line sw7"'
        raise ValueError(f"the feeder has no branch {quoted(text)}{hint}")
    return name if name in feeder.branch_position else alike[0]


def resolve_faults(choice: str | Sequence[str], feeder: Feeder, findings: Findings) -> frozenset[str]:
    return fault_sets(feeder)[choice] if isinstance(choice, str) else _known(choice, feeder, "faults", findings)


def resolve_switching(choice: str | Sequence[str], feeder: Feeder, findings: Findings) -> frozenset[str]:
    if isinstance(choice, str):
        lines = (branch for branch in feeder.branches if branch.kind == "line")
        names = frozenset(line.name for line in lines if choice != "switched" or line.has_switch)
    else:
        names = _known(choice, feeder, "switching", findings)
    if others := sorted(name for name in names if not name.startswith("line ")):
        findings.refuse("switching.branches", f"only lines switch in a three-phase feeder, and not {listing(others)}")
    _note_what_cannot_switch(names, feeder, findings)
    return names


def _known(texts: Iterable[str], feeder: Feeder, section: str, findings: Findings) -> frozenset[str]:
    names, faults, where = set(), [], f"{section}.branches"
    for text in texts:
        try:
            names.add(text if text in feeder.branch_position and not text[5:].isdigit() else find_branch(feeder, text))
        except ValueError as error:
            faults.append((where, str(error)))
    findings.refuse_each(faults, len(faults), where)
    return frozenset(names)


def _note_what_cannot_switch(names: frozenset[str], feeder: Feeder, findings: Findings) -> None:
    lines = [branch for branch in feeder.branches if branch.kind == "line"]
    if half_fed := [line.name for line in lines if not line.closed and _lacks_a_phase(line, feeder)]:
        findings.note(f"These open lines name a phase that is not fed, and so are no ties: {listing(half_fed)}.")
    if idle := [line.name for line in lines if feeder.is_tie(line) and line.name not in names]:
        findings.note(f"These open lines are not among those that switch, and never close: {listing(idle)}.")
    for line in lines:
        ends = [feeder.buses[bus].name for bus in line.buses]
        if line.closed and ends[1].endswith("_open") and (meant := ends[1][: -len("_open")]) in feeder.bus_position:
            title = line.name.replace(" ", ".")
            findings.note(
                f"{line.name} ends at the spare bus {ends[1]}, so it is no tie. To make it one, connect it to bus "
                f"{meant} in the file, and add: Open {title} 2"
            )
    if looped := branches_on_loops(feeder):
        findings.note(
            f"As built, these lie on closed loops, which are solved as such and stay closed: {listing(looped)}."
        )


def _lacks_a_phase(line: FeederBranch, feeder: Feeder) -> bool:
    return all(feeder.buses[bus].is_fed for bus in line.buses) and not feeder.joins_fed_phases(line)


def branches_on_loops(feeder: Feeder) -> list[str]:
    """Closed as built. Branches between the same two buses are no loop, and a path between two sources is one."""
    between = defaultdict(list)
    for branch in feeder.branches:
        if branch.closed:
            for pair in feeder.bus_pairs(branch):
                between[pair].append(branch.name)
    graph = nx.Graph(list(between))
    if graph.number_of_edges() == len(graph) - nx.number_connected_components(graph):
        return []
    bridges = {(min(pair), max(pair)) for pair in nx.bridges(graph)}
    return list(dict.fromkeys(name for pair, names in between.items() if pair not in bridges for name in names))
