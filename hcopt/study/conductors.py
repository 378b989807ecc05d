"""Which nodes of a feeder are fed."""

from collections.abc import Iterable, Sequence

from hcopt.numerics.arrays import Bools
from hcopt.study.feeder import GROUND, FeederBranch


def feeding_rules(branches: Sequence[FeederBranch], is_phase: Bools) -> Iterable[tuple[int, list[int], list[int]]]:
    """Each is a closed branch, the nodes that must all be fed, and the nodes that it then feeds.

    A conductor feeds its other end. A transformer passes power once one winding has all its phases.
    """
    for position, branch in enumerate(branches):
        ends = branch.nodes.tolist()
        if branch.kind == "transformer":
            ends = [[node for node in end if node != GROUND and is_phase[node]] for end in ends]
            every = [node for end in ends for node in end]
            yield from ((position, end, every) for end in ends if end)
            continue
        for one, other, conducts in zip(*ends, branch.conducts.tolist(), strict=True):
            if conducts and GROUND not in (one, other) and is_phase[one] and is_phase[other]:
                yield from ((position, [one], [other]), (position, [other], [one]))
