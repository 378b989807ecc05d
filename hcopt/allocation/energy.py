"""The rules that tie periods together, as rows and columns of a HiGHS model."""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from hcopt.allocation.controls import Controls, Resources
from hcopt.numerics.arrays import Floats, Ints

Terms = tuple[Ints, Ints, Floats | float]
"""Entries of a matrix: their rows, columns and values. An entry whose column is -1 is left out."""


def add_columns(model: highspy.Highs, lower: Floats, upper: Floats, gain: Floats | float = 0.0) -> Ints:
    first, count = model.getNumCol(), len(lower)
    model.addVars(count, lower, upper)
    columns = np.arange(first, first + count)
    model.changeColsCost(count, columns, np.broadcast_to(gain, count).astype(float))
    return columns


def add_rows(model: highspy.Highs, lower: Floats | float, upper: Floats, *terms: Terms) -> None:
    flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    kept = (columns >= 0) & (values != 0)
    matrix = sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(upper.size, model.getNumCol()))
    lower = np.broadcast_to(lower, upper.shape).astype(float).ravel()
    model.addRows(upper.size, lower, upper.ravel(), matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


def add_batteries(model: highspy.Highs, resources: Resources, controls: Controls, periods: Ints) -> None:
    """Stored energy stays in its range and is back at its start at midnight (9). `periods` are whole days."""
    horizon, parts = resources.system.study.horizon, resources.parts
    starts_day = np.diff(horizon.day[periods], prepend=-1) != 0
    ends_day = np.roll(starts_day, -1)
    for index, battery in enumerate(resources.batteries):
        lower, upper = (
            np.where(ends_day, 0.0, (soc - battery.soc_start) * battery.energy_mwh)
            for soc in (battery.soc_min, battery.soc_max)
        )
        gained = controls.column[:, parts.charge.start + index], battery.charge_efficiency * horizon.step_hours
        spent = controls.column[:, parts.discharge.start + index], -horizon.step_hours / battery.discharge_efficiency
        _add_store(model, lower, upper, gained, spent)


@dataclass(frozen=True, eq=False)
class Visits:
    """The stays, cut to some periods. Outside those a vehicle charges at full power from arrival.

    A cell is one stay in one period; a stay's cells are neighbours, in the order of the periods. Energies are in MWh,
    and count from what the vehicle would take at full power from arrival.
    """

    visit: Ints  # (cells,)
    period: Ints  # (cells,): position among the periods
    session: Ints  # (cells,)
    station: Ints  # (cells,)
    room_up: Floats  # (cells,)
    room_down: Floats  # (cells,)
    extra: Floats  # (visits,): what the vehicle may take beyond its need


def visits_in(resources: Resources, periods: Ints) -> Visits:
    system, every = resources.system, resources.system.study.fleet.cells
    position = np.full(len(system.study.horizon), -1)
    position[periods] = np.arange(len(periods))
    cells = every[position[every["period"]] >= 0]
    cells = cells[np.lexsort((cells["period"], cells["stay"]))]
    present, visit = np.unique(cells["stay"], return_inverse=True)
    return Visits(
        visit=visit,
        period=position[cells["period"]],
        session=cells["session"],
        station=system.session_station[cells["session"]],
        room_up=np.maximum(cells["most_kwh"] - cells["uncontrolled_kwh"], 0) / 1000,
        room_down=cells["uncontrolled_kwh"] / 1000,
        # A stay can be planned in two parts, each with its own day. Only the first may take more than is needed.
        extra=np.bincount(visit, cells["extra_kwh"], len(present)).astype(float) / 1000,
    )


def add_virtual_batteries(model: highspy.Highs, resources: Resources, controls: Controls, visits: Visits) -> None:
    """Each station's energy so far stays within the sum of its vehicles' envelopes (22-23, 26-27, 32-35)."""
    parts, step_hours = resources.parts, resources.system.study.horizon.step_hours
    first = np.searchsorted(visits.visit, visits.visit)
    last = np.searchsorted(visits.visit, visits.visit, side="right") - 1

    def so_far_and_to_come(room: Floats) -> tuple[Floats, Floats]:
        total = room.cumsum()
        return total - (total - room)[first], total[last] - total

    (up, up_later), (down, down_later) = so_far_and_to_come(visits.room_up), so_far_and_to_come(visits.room_down)
    summed = np.zeros((2, resources.station_count, len(controls.column)))
    ahead, behind = np.minimum(up, visits.extra[visits.visit] + down_later), np.minimum(down, up_later)
    for total, envelope in zip(summed, (-behind, ahead), strict=True):
        before = np.where(first == np.arange(len(first)), 0.0, np.roll(envelope, 1))
        np.add.at(total, (visits.station, visits.period), envelope - before)
    for station, (lower, upper) in enumerate(zip(*summed.cumsum(axis=2), strict=True)):
        more = controls.column[:, parts.station_more.start + station], step_hours
        less = controls.column[:, parts.station_less.start + station], -step_hours
        _add_store(model, np.minimum(lower, 0), np.maximum(upper, 0), more, less)


def add_vehicles(model: highspy.Highs, resources: Resources, controls: Controls, visits: Visits) -> Ints:
    """Each vehicle gets its energy, and a station draws what its vehicles do.

    Summed envelopes admit schedules that no set of vehicles can follow, so a plan always ends with these rows.
    Returns each cell's columns for more and for less energy, shape (2, cells); -1 where there is no room.
    """
    parts, step_hours = resources.parts, resources.system.study.horizon.step_hours
    room = np.array([visits.room_up, visits.room_down])
    columns = np.full(room.shape, -1)
    columns[room > 0] = add_columns(model, np.zeros((room > 0).sum()), room[room > 0])
    sign = np.array([[1.0], [-1.0]])
    add_rows(model, 0.0, visits.extra, (visits.visit, columns, sign))
    row = np.arange(len(controls.column) * resources.station_count).reshape(len(controls.column), -1)
    add_rows(
        model,
        0.0,
        np.zeros(row.size),
        (row[visits.period, visits.station], columns, sign),
        (row, controls.column[:, parts.station_more], -step_hours),
        (row, controls.column[:, parts.station_less], step_hours),
    )
    return columns


def _add_store(model: highspy.Highs, lower: Floats, upper: Floats, *flows: tuple[Ints, float]) -> None:
    """A level that starts at zero, stays within its bounds, and changes in each period by the weighted flows."""
    level, row = add_columns(model, lower, upper), np.arange(len(lower))
    balance = [(row, level, -1.0), (row[1:], level[:-1], 1.0), *((row, columns, weight) for columns, weight in flows)]
    add_rows(model, 0.0, np.zeros(len(row)), *balance)
