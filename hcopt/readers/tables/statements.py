"""What a heading, or the lines above the header, say of a column's unit and time zone."""

import contextlib
import re

from hcopt.readers.settings import parse_zone
from hcopt.readers.tables.columns import UNITS, squeezed
from hcopt.readers.tables.stamps import LOOSE_ZONE

WALL_CLOCKS = {
    **dict.fromkeys(("CET", "CEST", "MEZ", "MESZ"), "Europe/Berlin"),
    **dict.fromkeys(("EET", "EEST"), "Europe/Athens"),
    **dict.fromkeys(("WET", "WEST"), "Europe/Lisbon"),
    **dict.fromkeys(("GMT/BST", "BST"), "Europe/London"),
}
ZONE = (
    r"(?:(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+|GMT/BST"
    rf"|(?:UTC|GMT)(?: ?[+-]\d\d?(?::?\d\d)?)?|{'|'.join(WALL_CLOCKS)}|{LOOSE_ZONE}"
    r"|(?:Pacific|Mountain|Central|Eastern)(?: Standard)? Time)(?![a-z])"
)
ZONE_LABEL = r"time ?zone|zeitzone|times?(?:tamps| stamps)?(?: are)? in"
SAYS = r"(?: +in +|(?<= in) +|\W{0,2}[:=;,(\[\t]\W{0,3})"


def stated_zone(heading: str, head: str) -> str:
    """The zone's name as the file writes it, or nothing."""
    words = re.sub(r"^UTC(?=[A-Za-z])|(?<=[a-z])(?=UTC)", r"\g<0> ", heading[:200])
    found = re.search(rf"(?<![a-z])({ZONE})", words, re.IGNORECASE)
    found = found or _said_of(re.escape(heading), ZONE, head) or _said_of(ZONE_LABEL, ZONE, head)
    return found[1] if found else ""


def local_zone(head: str) -> str:
    """The zone of the place that the file describes, whatever its times are in."""
    found = _said_of("local_time", ZONE, head)
    return found[1] if found and "/" in found[1] else ""


def zone_key(name: str) -> str | None:
    """What `timezone` would be for that name. None if it does not say enough."""
    key = WALL_CLOCKS.get(name.upper()) or re.sub(r"(?i)^(?:utc|gmt) ?", "UTC", name)
    with contextlib.suppress(ValueError):
        if "/" in key or key.startswith(("UTC", "+", "-")):
            parse_zone(key)
            return key
    return None


def unit_in_head(heading: str, head: str) -> str:
    """As in "electricity in kW"."""
    found = _said_of(re.escape(heading), r"[kM]?Wh?\b(?!\s*/)|%", head)
    return squeezed(found[1]) if found and squeezed(found[1]) in UNITS else ""


def general_unit(head: str) -> str:
    """As in "Unit: kWh"."""
    found = _said_of("unit|einheit|maßeinheit", r"[kM]?Wh?\b(?!\s*/)", head)
    return squeezed(found[1]) if found else ""


def _said_of(subject: str, value: str, head: str) -> re.Match[str] | None:
    return re.search(rf"(?<!\w)(?:{subject})(?!\w){SAYS}({value})", head, re.IGNORECASE) if subject else None
