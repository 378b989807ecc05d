"""Loads, existing plants and switched capacitors, as legs between nodes."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hcopt.opendss.circuit import RawElement
from hcopt.readers.feeders.models import FIXED_Q_MODELS, IMPEDANCE_LAW, Law, load_law, plant_law
from hcopt.readers.feeders.nodes import Numbering, is_yes, name_of
from hcopt.study.feeder import GROUND, LEG, FeederInjections
from hcopt.study.voltage_laws import LAW

CONVERTERS = "load", "pvsystem", "generator", "storage"
_VARIABLE = 0


def read_injections(elements: Sequence[RawElement], numbering: Numbering) -> FeederInjections:
    """Of `CONVERTERS`, and of capacitors that a control switches. Only a load's power is filled in."""
    rows: list[tuple[str, int, complex, bool, bool]] = []
    legs: list[tuple[Any, ...]] = []
    laws: dict[Law, int] = {}

    def add(element: RawElement, pairs: list[tuple[int, int]], law: Law, rated_pu: float) -> None:
        number, keys = laws.setdefault(law, len(laws)), element.properties
        is_balanced, first = len(pairs) == 3 and is_yes(keys.get("balanced", "no")), len(legs)
        for phase, pair in enumerate(pairs):
            fellows = [first + (phase + turn) % 3 if is_balanced else -1 for turn in (1, 2)]
            legs.append((*pair, len(rows), number, rated_pu, 1 / len(pairs), fellows))
        is_load = element.kind == "load"
        scales = is_load and keys["status"] == _VARIABLE
        demand_mva = complex(keys["kw"], keys["kvar"]) / 1000 if is_load else 0j
        bus = numbering.bus[element.buses[0]]
        rows.append((name_of(element), bus, demand_mva, scales, scales and keys["model"] not in FIXED_Q_MODELS))

    for element in elements:
        nodes, keys = numbering.nodes(element).ravel().tolist(), element.properties
        if element.kind == "capacitor":
            for pair in capacitor_legs(nodes):
                add(element, [pair], IMPEDANCE_LAW, 1.0)
            continue
        if element.is_open.any():
            if not element.is_open[0, : element.phases].all():
                numbering.refuse(element, "only some of its conductors are open, which is not modelled")
            continue
        try:
            law = load_law(element) if element.kind == "load" else plant_law(element)
        except ValueError as error:
            numbering.refuse(element, str(error))
            continue
        is_delta = keys.get("isdelta") or keys.get("conn") == "delta"
        others = [*nodes[1:], nodes[0]] if is_delta else [nodes[-1]] * len(nodes)
        pairs = list(zip(nodes, others, strict=True))[: element.phases]
        rated_kv = float(keys["kv"]) / (3**0.5 if element.phases in (2, 3) and not is_delta else 1)
        if rated_kv <= 0:
            numbering.refuse(element, "needs a kv above 0")
            continue
        add(element, pairs, law, rated_kv / numbering.bases_kv(element)[0])
    names, bus, demand_mva, p_scales, q_scales = zip(*rows, strict=True) if rows else 5 * [()]
    return FeederInjections(
        names=names,
        bus=np.array(bus, np.int64),
        demand_mva=np.array(demand_mva, complex),
        p_scales=np.array(p_scales, bool),
        q_scales=np.array(q_scales, bool),
        legs=np.array(legs, LEG),
        laws=np.array(list(laws), LAW),
    )


def capacitor_legs(nodes: Sequence[int]) -> list[tuple[int, int]]:
    """Any admittance among some nodes is one between each two of them, and one from each to ground."""
    return list(itertools.combinations(sorted({*nodes, GROUND}, reverse=True), 2))
