"""Asking OpenDSS where a feeder's controls settle, and what its plants then give."""

import logging
from collections.abc import Iterable

import numpy as np

from hcopt.errors import refusal
from hcopt.numerics.arrays import Complexes
from hcopt.opendss.engine import Engine
from hcopt.opendss.settling import Metered, Meters, file_state, settle_as_filed, settle_periods
from hcopt.study.feeder import GROUND, TURN, Feeder, Settled
from hcopt.study.feeder_study import Condition, FeederStudy
from hcopt.study.voltage_laws import drawn_parts

_NODES_A_JOB = 400_000
_CHECKED = 2  # periods whose voltages are kept


class Settler:
    """It must be made before anything moves in the engine."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        self.engine, self.feeder, self.start = engine, feeder, engine.run(file_state)
        names, legs = feeder.injections.names, feeder.injections.legs
        self.is_capacitor = np.array([name.startswith("capacitor ") for name in names], bool)
        self.banks = list(dict.fromkeys(name for name in names if name.startswith("capacitor ")))
        self.bank_legs = legs[self.is_capacitor[legs["injection"]]]
        self.base_kv = np.array([bus.base_kv for bus in feeder.buses])[feeder.node_bus]

    def as_filed(self) -> Settled | None:
        found = self.engine.run(settle_as_filed, self._meters(False))
        return found and self._settled(found, False, keeps_voltages=True)

    def fill(self, study: FeederStudy, periods: Iterable[int], may_fail: bool = False) -> None:
        """Add to `study.settled`. A period that has no solution raises `InputError`, or is left out: `may_fail`."""
        wanted = list(_unsettled(study, periods).items())
        size, with_loads = max(_NODES_A_JOB // self.feeder.node_count, 1), study.conditions[0].hour is not None
        hunting = []
        for first in range(0, len(wanted), size):
            part = dict(wanted[first : first + size])
            found = self.engine.run(settle_periods, self.start, list(map(tuple, part)), self._meters(with_loads))
            for (condition, period), metered in zip(part.items(), found, strict=True):
                label = study.horizon.labels[period]
                if metered is None and may_fail:
                    continue
                if metered is None:
                    message = f"as built, in period {period}, at {label}, OpenDSS finds no power flow solution"
                    raise refusal(
                        study.name, "network", f"{message}, even with no fault. {self.feeder.grounding_words}".strip()
                    )
                hunting += [label] * metered.is_hunting
                study.settled[condition] = self._settled(metered, with_loads, len(study.settled) < _CHECKED)
        if hunting:
            logging.getLogger("hcopt").warning(
                f"OpenDSS's controls never come to rest in {len(hunting):,} of the periods, first at {hunting[0]}. "
                "They are taken where its last iteration left them."
            )

    def _powered(self, with_loads: bool) -> np.ndarray:
        return np.flatnonzero(~self.is_capacitor & (with_loads | ~self.feeder.injections.is_load))

    def _meters(self, with_loads: bool) -> Meters:
        feeder = self.feeder
        return Meters(
            taps=[
                (feeder.branches[each.branch].name.partition(" ")[2], each.terminal + 1) for each in feeder.regulators
            ],
            powers=[feeder.injections.names[at].replace(" ", ".", 1) for at in self._powered(with_loads)],
            admittances=[name.replace(" ", ".", 1) for name in self.banks],
            nodes=feeder.node_names,
        )

    def _settled(self, found: Metered, with_loads: bool, keeps_voltages: bool) -> Settled:
        voltage_pu, powered = found.volts / (1000 * self.base_kv), self._powered(with_loads)
        metered = np.append(powered, self.bank_legs["injection"])
        metered_mva = np.append(self._nominal_mva(powered, found.powers_kva, voltage_pu), self._bank_mva(found))
        return Settled(found.taps, metered, metered_mva, voltage_pu if keeps_voltages and found.is_close else None)

    def _nominal_mva(self, powered: np.ndarray, drawn_kva: Complexes, voltage_pu: Complexes) -> Complexes:
        """What would be drawn at rated voltage. So an inverter's curves and limits are OpenDSS's own."""
        injections, voltage_pu = self.feeder.injections, np.append(voltage_pu, 0)
        across = voltage_pu[injections.legs["node"]] - voltage_pu[injections.legs["other"]]
        fellows = injections.legs["fellows"]
        across = np.where(fellows[:, 0] < 0, across, (across + across[fellows] @ [TURN, TURN**2]) / 3)
        is_powered = np.isin(injections.legs["injection"], powered)
        legs = injections.legs[is_powered]
        v = abs(across[is_powered]) / legs["rated_pu"]
        parts = np.zeros((len(injections.names), 2))
        np.add.at(parts, legs["injection"], drawn_parts(injections.laws[legs["law"]], v) * legs["share"][:, None])
        drawn_mva = drawn_kva.view(float).reshape(-1, 2) / 1000
        return np.divide(drawn_mva, parts[powered], np.zeros_like(drawn_mva), where=abs(parts[powered]) > 1e-6) @ [
            1,
            1j,
        ]

    def _bank_mva(self, found: Metered) -> Complexes:
        """What each leg of each switched capacitor draws at 1 p.u."""
        banks, drawn = dict(zip(self.banks, found.admittances, strict=True)), []
        for node, other, injection in self.bank_legs[["node", "other", "injection"]].tolist():
            names, admittance_s = banks[self.feeder.injections.names[injection]]
            ends = [self.feeder.node_names[each] if each != GROUND else "" for each in (node, other)]
            between_s = admittance_s[np.ix_(*(np.array(names) == end for end in ends))].sum()
            drawn.append(-np.conj(between_s) * self.base_kv[node] ** 2)
        return np.array(drawn, complex)


def _unsettled(study: FeederStudy, periods: Iterable[int]) -> dict[Condition, int]:
    """Each with its first period."""
    return {study.conditions[t]: t for t in sorted(periods, reverse=True) if study.conditions[t] not in study.settled}


def settle(study: FeederStudy, periods: Iterable[int], may_fail: bool = False) -> None:
    """Make sure that `study.settled` has these periods."""
    if wanted := _unsettled(study, periods):
        with Engine(study.network.script) as engine:
            Settler(engine, study.network).fill(study, wanted.values(), may_fail)
