"""The headings of charging logs."""

from hcopt.readers.buses import BUS, BUS_NAME
from hcopt.readers.tables.columns import KW_PER, KWH_PER, Column, Export, TableLayout
from hcopt.readers.zones import HOUR

SECONDS_PER = {
    **dict.fromkeys(("h", "hours", "hrs"), HOUR),
    **dict.fromkeys(("min", "minutes"), 60),
    **dict.fromkeys(("s", "seconds"), 1),
}
# Published logs whose headings state no unit, or would mislead: a `startTime` that is only the hour, say.
EXPORTS: tuple[Export, ...] = (
    {  # ElaadNL
        "UTCTransactionStart": ("arrival", ""),
        "UTCTransactionStop": ("departure", ""),
        "TotalEnergy": ("energy_kwh", "kwh"),
        "MaxPower": ("max_kw", "kw"),
    },
    {"created": ("arrival", ""), "ended": ("departure", ""), "kwhTotal": ("energy_kwh", "kwh")},  # Georgia Tech
    {  # Norwegian residential charging
        "plugin_time": ("arrival", ""),
        "plugout_time": ("departure", ""),
        "energy_session": ("energy_kwh", "kwh"),
    },
    {"ChargingEvent": ("", ""), "CPID": ("station", ""), "Energy": ("energy_kwh", "kwh")},  # UK chargepoint analysis
)


def _moments(*edges: str) -> tuple[str, ...]:
    forms = ("{}", "{} time", "{} date time", "{} timestamp", "{} at", "session {}", "transaction {}", "charging {}")
    return tuple(form.format(edge) for edge in edges for form in forms)


LAYOUT = TableLayout(
    "ev",
    (
        BUS,
        BUS_NAME,
        Column(
            "station",
            ("station", "station id", "station name", "charger", "charge point"),
            required=False,
            loose_stems=("CP ID", "charge point id", "charger id", "EVSE ID", "garage id", "location", "Ladepunkt"),
        ),
        Column("date", ("date", "day"), required=False),
        Column(
            "arrival",
            ("arrival", "arrival time", "start", "start time", "plug in", "connection time"),
            required=False,
            loose_stems=(*_moments("start", "started", "plug in", "connected"), "start plugin", "Beginn", "Startzeit"),
        ),
        Column(
            "departure",
            ("departure", "departure time", "end", "end time", "plug out", "disconnect time"),
            required=False,
            loose_stems=(
                *_moments("end", "ended", "stop", "plug out", "unplug", "disconnected"),
                *("end plugout", "Ende", "Endzeit"),
            ),
        ),
        Column("arrival_date", ("arrival date", "start date"), required=False),
        Column("departure_date", ("departure date", "end date"), required=False),
        Column("duration", (), False, SECONDS_PER, loose_stems=("duration", "total duration", "session duration")),
        Column(
            "energy_kwh",
            ("energy", "energy delivered", "charged energy"),
            units=KWH_PER,
            loose_stems=(
                *("", "total", "delivered", "el", "consum", "consumption", "total energy", "energy consumed"),
                *("Energie", "Energiemenge", "Verbrauch"),
            ),
        ),
        Column("max_energy_kwh", ("max energy",), False, KWH_PER),
        Column("max_kw", ("max", "pmax", "max power", "charger power"), False, KW_PER),
    ),
    exports=EXPORTS,
)
