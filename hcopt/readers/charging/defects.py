"""The usual defects of a charging log: which sessions are mended, which are left out, and when to refuse."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.readers.charging.sessions import Sessions
from hcopt.readers.findings import counted, listing, quoted
from hcopt.readers.tables.table import FEW_ROWS, are_too_many
from hcopt.readers.zones import DAY, HOUR

ROUNDING_KWH = 1e-6
LONGEST_STAY = 366 * DAY  # a longer one starts or ends on a date that stands for none, such as 1 January 1970
MINUTE, QUARTER_HOUR = 60, 900
ARRIVAL, DEPARTURE = ("arrival", "arrival_date", "date"), ("departure", "departure_date", "duration")
LEFT_OUT_FOR = (
    ("with more values than the header has names", ("",)),
    ("with no readable arrival", ARRIVAL),
    ("unfinished, with no readable departure", DEPARTURE),
    ("with an energy that is missing, negative or unreadable", ("energy_kwh", "max_energy_kwh")),
    ("with no readable charger power", ("max_kw",)),
    ("with no station or bus", ("station", "bus", "bus_name")),
)


class Defect(NamedTuple):
    rows: Bools
    description: str  # follows "3 sessions"
    is_ordinary: bool = False  # no sign of a misread column, however often it occurs


class Review:
    """Judges every session by itself, so that `settle` can then count only those that the study uses.

    Arrays have shape (sessions,). `seconds` is each stay as mended, and 1 for a session that is not kept.
    """

    def __init__(self, sessions: Sessions, seconds: Ints, most_seconds: int = LONGEST_STAY) -> None:
        self.sessions, self._logged_seconds, self._most_seconds = sessions, seconds, most_seconds
        table, energy_kwh, max_kw = sessions.table, sessions.energy_kwh, sessions.max_kw
        self.is_dated = sessions.arrival.is_read | (sessions.departure.is_read & sessions.departure.dated)
        self.is_kept = np.ones(len(table), bool)
        self._left_out: list[Defect] = []
        is_timed = sessions.arrival.is_read & sessions.departure.is_read
        has_stay = is_timed & (seconds > 0) & (seconds <= LONGEST_STAY)
        self._leave_out((energy_kwh == 0) & ~has_stay, "empty, with no stay", is_ordinary=True)
        for description, names in LEFT_OUT_FOR:
            self._leave_out(table.flagged(*names), description)
        self._leave_out(~is_timed | np.isnan(energy_kwh + max_kw), "unreadable")
        self._is_readable = is_timed & ~np.isnan(energy_kwh + max_kw)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            needed = np.where(energy_kwh > ROUNDING_KWH, np.ceil(energy_kwh / max_kw * HOUR), 1)
        self._is_overfull = self._is_readable & (energy_kwh > max_kw * seconds / HOUR + ROUNDING_KWH)
        is_rounded = (self._is_overfull | (seconds == 0)) & (seconds >= 0) & (needed <= seconds + self._resolution())
        self._leave_out((seconds <= 0) & ~is_rounded, "not ending after the arrival")
        self._leave_out(seconds > LONGEST_STAY, "longer than a year")
        self._is_rounded = is_rounded & self.is_kept
        seconds = np.where(self._is_rounded, needed, seconds).astype(np.int64)
        self.seconds = np.where(self.is_kept, seconds.clip(max=most_seconds), 1)
        most_kwh = max_kw * self.seconds / HOUR
        self.mended = replace(sessions, energy_kwh=np.where(energy_kwh > most_kwh + ROUNDING_KWH, most_kwh, energy_kwh))

    def _leave_out(self, rows: Bools, description: str, is_ordinary: bool = False) -> None:
        self._left_out.append(Defect(rows & self.is_kept, description, is_ordinary))
        self.is_kept = self.is_kept & ~rows

    def _resolution(self) -> int:
        """How much longer than logged a stay may have been. A few times are round by chance."""
        arrival, departure = self.sessions.arrival, self.sessions.departure
        times = np.concatenate([arrival.wall[arrival.is_read], departure.wall[departure.is_read]])
        return max(MINUTE, int(np.gcd.reduce([QUARTER_HOUR, *times]))) if len(times) >= 40 else MINUTE

    def settle(self, used: Bools) -> None:
        """Note the defects of the `used` sessions, and of those with no date at all, or refuse them."""
        table = self.sessions.table
        self._refuse_unplaced(used & self.sessions.arrival.is_read)
        if self.sessions.is_strict:
            self._refuse_defects(used | ~self.is_dated)
            if table.findings.problems:
                table.findings.refuse("", "to mend or leave out defective sessions, set strict = false under [ev]")
                table.findings.raise_problems()
            self.is_kept = self.is_kept & used
            return
        for flaw in table.flaws:
            table.refuse_rows(flaw.name, flaw.rows & used & flaw.needs_key, flaw.message)
        table.findings.raise_problems()
        is_cut = self.is_kept & self._is_overfull & ~self._is_rounded
        defective = np.any([is_cut, *(defect.rows for defect in self._left_out if not defect.is_ordinary)], axis=0)
        telling = defective | (self.sessions.energy_kwh > 0)
        if (defective & used).sum() > FEW_ROWS or are_too_many(int(defective.sum()), int(telling.sum())):
            self._refuse_if_many(defective & used, telling & used, "that the study uses")
        self._refuse_if_many(~self.sessions.arrival.is_read, np.ones(len(table), bool), "in the log")
        table.findings.raise_problems()
        for defect in self._left_out:
            self._note(defect.rows & (used | ~self.is_dated), f"{defect.description}: left out")
        kept = used & self.is_kept
        self._note(kept & self._is_rounded, "too short for the energy, as times are rounded: lengthened to fit")
        self._note(kept & is_cut, "with more energy than `max_kw` gives in the stay: lowered", self.mended.energy_kwh)
        is_long = kept & (self._logged_seconds > self._most_seconds)
        self._note(is_long, "longer than the study's one day: cut to 24 hours", self.mended.energy_kwh)
        if self.sessions.arrival.dated:
            self._note(kept & (self.sessions.energy_kwh == 0), "empty: kept")
            self._note(kept & self._repeats(), "the same as an earlier row: kept, as they may be other vehicles")

    def fit_periods(self, hours: Floats) -> None:
        """`hours` is the part of each stay that lies within the periods of one day, or NaN if it is not studied."""
        most_kwh = self.sessions.max_kw * hours
        short = self.mended.energy_kwh > most_kwh + ROUNDING_KWH
        if self.sessions.is_strict:
            self._refuse_unservable(short, hours, " within the study's periods")
        else:
            self._note(short, "with too little of the stay in the study's periods: lowered", most_kwh)

    def _repeats(self) -> Bools:
        table, sessions = self.sessions.table, self.sessions
        station = table.peek("station").tolist() if "station" in table else sessions.bus
        rows = pd.DataFrame({0: station, 1: sessions.arrival.wall, 2: self._logged_seconds, 3: sessions.energy_kwh})
        return rows.duplicated().to_numpy() & (sessions.energy_kwh > 0)

    def _note(self, rows: Bools, fate: str, remaining_kwh: Floats | None = None) -> None:
        if not rows.any():
            return
        table, logged_kwh = self.sessions.table, np.nansum(self.sessions.energy_kwh[rows].clip(min=0))
        lacking_kwh = 0.0 if remaining_kwh is None else logged_kwh - remaining_kwh[rows].sum()
        loss = f", which takes away {lacking_kwh:,.2f} kWh" if lacking_kwh > ROUNDING_KWH else ""
        where = f"row{'s' * bool(rows.sum() > 1)} {listing(table.cells.row_numbers[rows], 3)}"
        table.note(f"{counted(int(rows.sum()), 'session')} with {logged_kwh:,.2f} kWh ({where}), {fate}{loss}")

    def _refuse_unplaced(self, used: Bools) -> None:
        """By station rather than by row, so that the study can be mended in one go."""
        table = self.sessions.table
        unplaced = used & table.flagged("station")
        if unplaced.any() and (unplaced := unplaced & ~table.blanks("station")).any():
            names = listing(map(quoted, dict.fromkeys(table.peek("station")[unplaced].tolist())))
            hint = "; the file is not UTF-8, so name its `encoding` if they look wrong" * table.cells.encoding_guessed
            message = f"these stations have no bus in `stations` under [ev]: {names}{hint}"
            table.findings.refuse(table.heading("station"), message)
            table.forgive("station", unplaced)

    def _refuse_if_many(self, defective: Bools, among: Bools, which: str) -> None:
        table = self.sessions.table
        if are_too_many(int(defective.sum()), int(among.sum())):
            count = f"{defective.sum():,} of the {counted(int(among.sum()), 'session')} {which}"
            table.findings.refuse("", f"{count} cannot be right, so a column, a unit or `max_kw` is probably wrong")
            self._refuse_defects(defective)

    def _refuse_defects(self, rows: Bools) -> None:
        table, seconds = self.sessions.table, self._logged_seconds
        table.refuse_flaws(rows)
        timed = rows & self.sessions.arrival.is_read & self.sessions.departure.is_read
        end = "departure" if "departure" in table else "duration"
        table.refuse_rows(end, timed & (seconds <= 0), "is not after the arrival")
        span = "a day" if self._most_seconds == DAY else "a year"
        table.refuse_rows(end, timed & (seconds > self._most_seconds), f"is more than {span} after the arrival")
        self._refuse_unservable(timed & (seconds > 0) & self._is_overfull, seconds / HOUR)

    def _refuse_unservable(self, rows: Bools, hours: Floats, where: str = "") -> None:
        energy_kwh, max_kw = self.sessions.energy_kwh, self.sessions.max_kw

        def cause(row: int) -> str:
            return (
                f"the session needs {energy_kwh[row]:g} kWh, but {max_kw[row]:g} kW "
                f"for its {hours[row]:.4g} h{where} gives only {max_kw[row] * hours[row]:.6g} kWh"
            )

        self.sessions.table.refuse_rows("", rows, cause)
