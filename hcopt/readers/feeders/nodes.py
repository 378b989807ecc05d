"""Numbering a circuit's buses and nodes, and taking its admittances to per unit."""

import numpy as np

from hcopt.numerics.arrays import Complexes, Floats, Ints
from hcopt.opendss.circuit import RawCircuit, RawElement
from hcopt.opendss.script import Script
from hcopt.readers.findings import Findings
from hcopt.study.feeder import GROUND, Element

_MOST_NEUTRAL_PU = 0.3


class Numbering:
    def __init__(self, circuit: RawCircuit, script: Script, findings: Findings) -> None:
        self.script, self.findings = script, findings
        self.bus: dict[str, int] = {}
        self.node: dict[tuple[str, int], int] = {}
        for element in circuit.elements:
            for bus, numbers in zip(element.buses, element.numbers.tolist(), strict=True):
                self.bus.setdefault(bus, len(self.bus))
                for number in filter(None, numbers):
                    self.node.setdefault((bus, number), len(self.node))
        self.base_kv = np.array([circuit.base_kv.get(bus) or 1.0 for bus in self.bus])  # any will do where none is fed
        self.node_bus = np.array([self.bus[bus] for bus, _ in self.node], np.int64)
        self.node_number = np.array([number for _, number in self.node], np.int64)
        high_pu = np.array([circuit.no_load_pu.get(f"{bus}.{number}", 0.0) for bus, number in self.node])
        self.is_phase = (self.node_number <= 3) | (high_pu > _MOST_NEUTRAL_PU)

    def refuse(self, element: RawElement, message: str) -> None:
        file, line = self.script.where(element.title) or (self.script.path, 0)
        self.findings.about(file).refuse(f"line {line}" if line else "", f"{element.title}: {message}")

    def nodes(self, element: RawElement) -> Ints:
        ends = zip(element.buses, element.numbers.tolist(), strict=True)
        return np.array([[self.node[bus, n] if n else GROUND for n in numbers] for bus, numbers in ends], np.int64)

    def bases_kv(self, element: RawElement) -> Floats:
        """By conductor, through all terminals."""
        return self.base_kv[[self.bus[bus] for bus in element.buses]].repeat(element.numbers.shape[1])

    def element(self, raw: RawElement, admittance_s: Complexes | None = None) -> Element:
        kv = self.bases_kv(raw)
        admittance_pu = (raw.admittance_s if admittance_s is None else admittance_s) * kv * kv[:, None]
        return Element(name_of(raw), tuple(self.bus[bus] for bus in raw.buses), self.nodes(raw), admittance_pu)


def name_of(element: RawElement) -> str:
    return f"{element.kind} {element.name}"


def is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))
