"""The exact number of spanning trees."""

import heapq
from collections import defaultdict
from fractions import Fraction

from hcopt.trees.graph import Graph, contract_fixed_edges


def count_trees(graph: Graph) -> int:
    """Kirchhoff's theorem: the determinant of the Laplacian without the root, in exact fractions.

    Eliminating the node of least degree first keeps a network's matrix sparse.
    """
    contracted, _ = contract_fixed_edges(graph)
    weight: dict[int, dict[int, Fraction]] = defaultdict(lambda: defaultdict(Fraction))
    for one, other in contracted.ends.tolist():
        weight[one][other] += 1
        weight[other][one] += 1
    queue = sorted((len(neighbours), node) for node, neighbours in weight.items())
    determinant = Fraction(1)
    while queue:
        degree, node = heapq.heappop(queue)
        if node == 0 or node not in weight or degree != len(weight[node]):
            continue
        neighbours = weight.pop(node)
        pivot = sum(neighbours.values())
        determinant *= pivot
        for one, one_weight in neighbours.items():
            del weight[one][node]
            for other, other_weight in neighbours.items():
                if other != one:
                    weight[one][other] += one_weight * other_weight / pivot
            heapq.heappush(queue, (len(weight[one]), one))
    return int(determinant)
