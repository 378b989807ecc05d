"""Which phase each of a feeder's voltages belongs to."""

from hcopt.study.feeder import GROUND, Feeder
from hcopt.study.grouping import groups


def phase_names(feeder: Feeder) -> dict[str, list[str]]:
    """By fed bus, in the order of `Feeder.connection`: "1", or between phases "1-2".

    The legs of a centre tap are numbered 1 and 2 wherever it hangs, so they take the phase that feeds it.
    """
    closed = [branch for branch in feeder.branches if branch.closed]
    wired = groups(range(len(feeder.buses)), ((b.buses[0], b.buses[1]) for b in closed if b.kind != "transformer"))

    def between(*nodes: int) -> str:
        return "-".join(str(feeder.node_number[node]) for node in nodes if node != GROUND and feeder.is_phase[node])

    inherited: dict[int, str] = {}
    for branch in closed:
        primary, secondary = (feeder.buses[bus] for bus in branch.buses[:2])
        is_service = branch.kind == "transformer" and branch.phases == 1 and secondary.base_kv < primary.base_kv / 2
        if is_service and len(secondary.phases) < 3:
            inherited |= dict.fromkeys(wired[branch.buses[1]], between(*branch.nodes[0]))
    return {
        bus.name: [inherited.get(at) or between(*pair) for pair in feeder.connection(bus.name)]
        for at, bus in enumerate(feeder.buses)
        if bus.is_fed
    }


def phases_in_order(names: dict[str, list[str]]) -> list[str]:
    return sorted({phase for own in names.values() for phase in own}, key=lambda phase: (len(phase), phase))
