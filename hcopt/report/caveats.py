"""What must be said beside an answer: what it tolerates, what it rests on, and why it is nothing."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hcopt.states.wording import state_words, unit_of
from hcopt.study.feeder_study import AnyStudy

_MOST_NAMES = 5


def amount_words(finding: Mapping[str, Any], key: str = "value") -> str:
    unit = unit_of(finding["limit"])
    return f"{finding[key]:.{4 if unit != '%' else 2 if 'unbalance' in finding['limit'] else 1}f} {unit}"


def by_fault(existing: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Of violations listed worst first, the worst of each kind for each fault. No fault leads, then the worst."""
    counts = Counter((finding["fault"], finding["limit"]) for finding in existing)
    groups: dict[str | None, dict[str, dict[str, Any]]] = {None: {}}
    for finding in existing:
        listed = {"elements": counts[finding["fault"], finding["limit"]]}  # for a file that does not say
        groups.setdefault(finding["fault"], {}).setdefault(finding["limit"], listed | dict(finding))
    return [worst for kinds in groups.values() for worst in kinds.values()]


def tolerated_words(findings: Mapping[str, Any]) -> str:
    """The extremes of the violations that exist as built, as a clause; empty if there are none."""
    extremes = []
    for kind, pick, words in (
        ("low voltage", min, "voltage falls to"),
        ("high voltage", max, "voltage rises to"),
        ("loading", max, "loading reaches"),
        ("export", max, "export reaches"),
        ("voltage unbalance", max, "unbalance reaches"),
    ):
        if of_kind := [finding for finding in findings.get("existing_violations", ()) if finding["limit"] == kind]:
            extremes.append(f"{words} {amount_words(pick(of_kind, key=lambda finding: finding['value']))}")
    if unsolved := len(findings.get("unsolved_as_built", ())):
        extremes.append(f"voltage collapses after {unsolved:,} {'fault' if unsolved == 1 else 'faults'}")
    return f"existing violations tolerated (as built, {'; '.join(extremes)})" if extremes else ""


def growth_words(study: AnyStudy) -> str:
    """How much worse an existing violation may get."""
    is_capped = min(study.own_limits.max_export_mw, study.faults.own_limits.max_export_mw) < math.inf
    return "0.001 p.u., 1 % loading or 1 % of the cap on export" if is_capped else "0.001 p.u. or 1 % loading"


def unrated_words(names: Sequence[str]) -> str:
    """A sentence on the unrated branches that carry new PV; empty if there are none."""
    if not names:
        return ""
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return (
        f"This rests on missing ratings: the new PV flows through {', '.join(names[:_MOST_NAMES])}{more}, "
        "whose rating is missing or a placeholder. With true ratings it may be far less."
    )


def caution_sentences(findings: Mapping[str, Any], unrated: Sequence[str]) -> tuple[str, ...]:
    """Beside a map or a sample: which violations are tolerated, and which ratings are missing."""
    tolerated = tolerated_words(findings)
    return tuple(filter(None, (tolerated and f"These figures are with {tolerated}.", unrated_words(unrated))))


def why_nothing_words(study: AnyStudy, findings: Mapping[str, Any]) -> str:
    """Why a plan has no new PV, as a clause."""
    if not any(site.max_mw > 0 for site in study.sites):
        return "no site may have any"
    if not (binding := findings.get("binding")):
        return "none was found, though no limit is reached, so this is not the network's capacity"
    # New PV raises a voltage, so of the limits that are reached a low one is the least likely cause.
    first = min(binding, key=lambda finding: finding["limit"] == "low voltage")
    state = state_words(first["time"], first["fault"])
    return f"{first['limit']} at {first['element']} is already at its limit of {amount_words(first, 'allowed')} {state}"
