"""The rules for vehicles. A long log's sessions are each away in nearly every period, so their energies are sparse."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from hcopt.numerics.arrays import Floats
from hcopt.study import Plan, Stay, Study
from hcopt.verification.breach import Breach

_ENERGY_KWH = 0.01  # what a plan may be off by, for rounding


def uncontrolled_kwh(study: Study) -> Any:
    """Each session at full power from arrival; sparse, of shape (periods, sessions)."""
    cells, shape = study.fleet.cells, (len(study.horizon), len(study.fleet.session_buses))
    return sparse.csc_array((cells["uncontrolled_kwh"], (cells["period"], cells["session"])), shape)


def broken_charging(study: Study, plan: Plan) -> Iterator[Breach]:
    """What each session breaks, if anything."""
    if not study.fleet.session_buses:
        return
    stays: dict[int, list[Stay]] = defaultdict(list)
    for stay in study.fleet.stays:
        stays[stay.session].append(stay)
    drawn_kwh = _drawn_kw(study, plan) * study.horizon.step_hours
    shifted_kwh = None if study.flexible else drawn_kwh - uncontrolled_kwh(study)
    for session, bus in enumerate(study.fleet.session_buses):
        shifted = np.zeros(0) if shifted_kwh is None else _column(shifted_kwh, session)
        for what, period in _session_faults(_column(drawn_kwh, session), shifted, stays[session]):
            yield Breach("charging", f"session {session}, at bus {bus}, {what}", period)


def _drawn_kw(study: Study, plan: Plan) -> Any:
    sessions, powers = [], []
    for period in plan.periods:
        kw = np.array(period.ev_kw, float)
        sessions.append(np.flatnonzero(kw))
        powers.append(kw[sessions[-1]])
    periods = np.repeat(np.arange(len(powers)), [len(each) for each in powers])
    shape = len(plan.periods), len(study.fleet.session_buses)
    return sparse.csc_array((np.concatenate(powers), (periods, np.concatenate(sessions))), shape)


def _column(by_session: Any, session: int) -> Floats:
    """Of a CSC array, whose own indexing takes far longer."""
    values, own = np.zeros(by_session.shape[0]), slice(*by_session.indptr[session : session + 2])
    values[by_session.indices[own]] = by_session.data[own]
    return values


def _session_faults(kwh: Floats, shifted_kwh: Floats, stays: Sequence[Stay]) -> Iterator[tuple[str, int | None]]:
    """What is wrong, and in which period. `shifted_kwh` is what it draws otherwise than it must."""
    most_kwh, visits = np.zeros(len(kwh)), np.zeros(len(kwh), np.int16)
    for stay in stays:
        most_kwh[stay.periods] += stay.most_kwh
        visits[stay.periods] += 1
    if (wrong := (kwh < -_ENERGY_KWH) | (kwh > most_kwh + _ENERGY_KWH)).any():
        yield "discharges, charges while away, or is beyond its charger", int(wrong.argmax())
    elif (wrong := abs(shifted_kwh) > _ENERGY_KWH).any():
        yield "is controlled, in a study without flexibility", int(wrong.argmax())
    elif visits.max() > 1:
        if not _can_be_shared(kwh, stays):
            yield "does not get the energy that it needs on each of its stays", None
    else:
        for stay in stays:
            got = kwh[stay.periods].sum()
            if not stay.energy_kwh - _ENERGY_KWH <= got <= stay.max_energy_kwh + _ENERGY_KWH:
                needs = f"{stay.energy_kwh:g} to {stay.max_energy_kwh:g}"
                yield f"gets {got:.2f} kWh, and must get {needs}", int(stay.periods[0]) if len(stay.periods) else None


def _can_be_shared(kwh: Floats, stays: Sequence[Stay]) -> bool:
    """A vehicle that leaves and returns within one period may credit that period's energy to either stay."""
    period = np.concatenate([stay.periods for stay in stays])
    owner = np.repeat(np.arange(len(stays)), [len(stay.periods) for stay in stays])
    ones, shares = np.ones(len(period)), np.arange(len(period))
    most_kwh = np.concatenate([stay.most_kwh for stay in stays])
    counted_kwh = np.clip(kwh, 0, np.bincount(period, most_kwh, len(kwh)))
    constraints = [
        LinearConstraint(sparse.csr_array((ones, (period, shares)), (len(kwh), len(ones))), counted_kwh, counted_kwh),
        LinearConstraint(
            sparse.csr_array((ones, (owner, shares)), (len(stays), len(ones))),
            [stay.energy_kwh - _ENERGY_KWH for stay in stays],
            [stay.max_energy_kwh + _ENERGY_KWH for stay in stays],
        ),
    ]
    return bool(milp(0 * ones, constraints=constraints, bounds=(0 * ones, most_kwh)).success)
