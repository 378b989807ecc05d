"""A plan in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from hcopt.report.caveats import amount_words, by_fault, growth_words, tolerated_words, unrated_words, why_nothing_words
from hcopt.report.relief import untried_words
from hcopt.report.switching import at_switches, from_as_built, periods_words, schedule
from hcopt.study import VISIBLE_MW, Plan
from hcopt.study.feeder_study import AnyStudy

_MOST_ROWS = 12


def describe(study: AnyStudy, plan: Plan) -> str:
    """A plan in words, as the commands print it.

    Args:
        study: The `Study` that the plan answers.
        plan: A `Plan` that hcopt has made.
    """
    sections = (
        _headline,
        _certificate,
        _sites,
        _curtailment,
        _switching,
        _switching_orders,
        _binding,
        _relief,
        _flexibility,
        _unsupplied_load,
        _existing,
        _notes,
    )
    return "\n\n".join(filter(None, ("\n".join(section(study, plan)) for section in sections))) + "\n"


def table(rows: Sequence[Sequence[Any]], headers: Sequence[str], most: int | None = _MOST_ROWS) -> Iterator[str]:
    lines = tabulate(rows[:most], headers, disable_numparse=True).splitlines()
    yield from (f"  {line}" for line in lines)
    if most is not None and len(rows) > most:
        yield f"  ... and {len(rows) - most} more, in the plan file"


def percent_gain(mw: float, base_mw: float | None) -> str:
    return f"{100 * (mw / base_mw - 1):+.2f} %" if base_mw else "n/a"


def _headline(study: AnyStudy, plan: Plan) -> Iterator[str]:
    faults = "and after any one fault" if study.faults.branches else "with no faults considered"
    answer = f"{plan.total_mw:.4f} MW of new PV holds in every period, {faults}"
    if plan.total_mw < VISIBLE_MW and "binding" in plan.details:
        answer = f"0.0000 MW of new PV: {why_nothing_words(study, plan.details)}"
    tolerated = tolerated_words(plan.details)
    yield f"{study.name}: {answer}" + (f", but with {tolerated}." if tolerated else ".")
    if unrated := unrated_words(plan.details.get("unrated", ())):
        yield unrated
    if (search := plan.details.get("search")) is None:
        return
    if not (any(from_as_built(study, plan)) or schedule(study, plan)):  # a proof may have raised it past the search's
        if study.switching.mode != "fixed":
            yield f"As built it takes {plan.total_mw:.4f} MW; the plan changes no switch."
    elif (as_built_mw := search["as_built_mw"]) is None:
        yield "No plan was found for the network as built."
    else:
        gain = f"{plan.total_mw - as_built_mw:.4f} MW ({percent_gain(plan.total_mw, as_built_mw)})"
        yield f"As built it takes {as_built_mw:.4f} MW; switching adds {gain}."
    count = search["evaluations"] + ("predictions" in search)  # a plan of 0.1.0 has counted the one as built
    covered = "every topology" if search["exhaustive"] else f"the topology as built and {count - 1:,} more"
    if study.switching.mode == "fixed" or count == 1:
        covered = "the topology as built"
    stopped = "; interrupted, so this is the best plan so far" if search["interrupted"] else ""
    yield f"Evaluated {covered}{stopped}."


def _certificate(_study: AnyStudy, plan: Plan) -> Iterator[str]:
    yield from plan.details.get("certificate", {}).get("words", ())


def _sites(study: AnyStudy, plan: Plan) -> Iterator[str]:
    rows = []
    for site in study.sites:
        if (mw := plan.pv_mw.get(site.bus, 0.0)) > VISIBLE_MW:
            cap = "none" if site.max_mw == np.inf else f"{site.max_mw:g}"
            rows.append((site.bus, f"{mw:.4f}", cap + (" (reached)" if mw > site.max_mw - VISIBLE_MW else "")))
    if rows:
        unused = len(study.sites) - len(rows)
        yield "New PV by site" + (f" (none at the other {unused})" if unused else "")
        yield from table(rows, ("bus", "MW", "cap, MW"), most=None)


def _curtailment(study: AnyStudy, plan: Plan) -> Iterator[str]:
    if lost := plan.details.get("curtailment"):
        total_mwh, allowed = sum(site["lost_mwh"] for site in lost), 100 * study.max_curtailment
        yield f"Energy lost to curtailment: {total_mwh:,.3f} MWh (each site may lose {allowed:g} % of its own)"
        figures = ("lost_mwh", ",.3f"), ("available_mwh", ",.3f"), ("lost_percent", ".2f"), ("hours", ",g")
        rows = [(site["bus"], *(format(site[key], form) for key, form in figures)) for site in lost]
        yield from table(rows, ("bus", "lost, MWh", "of, MWh", "%", "hours"), most=None)


def _switching(study: AnyStudy, plan: Plan) -> Iterator[str]:
    def listed(branches: Sequence[str]) -> str:
        return ", ".join(at_switches(plan.details.get("switches", {}), name, name) for name in branches)

    labels, first, steps = study.horizon.labels, from_as_built(study, plan), schedule(study, plan)
    yield f"Switches to change from as built, at {labels[0]}" if steps else "Switches to change from as built"
    closes, opens = map(listed, first)
    yield from (f"  close: {closes}", f"  open:  {opens}") if any(first) else ("  none",)
    if steps:
        yield "Switching schedule"
        rows = [(labels[period], *map(listed, change)) for period, change in steps.items()]
        yield from table(rows, ("at", "close", "open"), most=2 * _MOST_ROWS)
    if "switching_orders" not in plan.details and any(period.restorations for period in plan.periods):
        yield "The plan file names the tie to close after each fault."


def _switching_orders(study: AnyStudy, plan: Plan) -> Iterator[str]:
    """Those of the faults that bind come first."""
    binding = {finding["fault"] for finding in plan.details.get("binding", ())}
    if orders := sorted(
        plan.details.get("switching_orders", ()), key=lambda order: binding.isdisjoint(order["faults"])
    ):
        yield "Switches to operate after a fault"
        rows = [
            (
                *("\n".join(order[key]) or "none" for key in ("faults", "open", "close")),
                periods_words(study, order["periods"]),
            )
            for order in orders
        ]
        yield from table(rows, ("fault on", "open", "then close", "periods"))


def _where_and_when(finding: Any) -> tuple[str, ...]:
    return finding["element"], amount_words(finding), amount_words(finding, "allowed"), finding["time"]


def _binding(_study: AnyStudy, plan: Plan) -> Iterator[str]:
    if binding := plan.details.get("binding"):
        yield "Limits that bind"
        rows = [(f["limit"], *_where_and_when(f), f["fault"] or "none", f["states"]) for f in binding]
        yield from table(rows, ("limit", "at", "value", "allowed", "period", "fault", "states"))
    elif binding is not None:
        yield "No limit of the network binds."


def _relief(_study: AnyStudy, plan: Plan) -> Iterator[str]:
    if relief := plan.details.get("relief"):
        yield "What would buy more"
        if rows := [(g["limit"], g["element"], g["change"], f"{g['gain_mw']:.4f}") for g in relief["gains"]]:
            yield from table(rows, ("limit", "at", "with", "gains, MW"), most=None)
            yield f"  {relief['method']}"
        if relief["untried"]:
            yield f"  {untried_words(relief['untried'])}"


def _flexibility(study: AnyStudy, plan: Plan) -> Iterator[str]:
    fleet, rows = study.fleet, []
    for t in sorted({finding["period"] for finding in plan.details.get("binding", ())}):
        period, at = plan.periods[t], study.horizon.labels[t]
        for battery, power in zip(study.batteries, period.storage_mva, strict=True):
            rows.append((at, f"battery at bus {battery.bus}", f"{power.real:.3f}", f"{power.imag:.3f}"))
        station_kw = dict.fromkeys(fleet.station_buses, 0.0)
        for bus, kw in zip(fleet.session_buses, period.ev_kw, strict=True):
            station_kw[bus] += kw
        rows += [(at, f"station at bus {bus}", f"{kw / 1000:.3f}", "") for bus, kw in station_kw.items() if kw]
        if period.curtailed_mw:
            rows.append((at, "new PV curtailed", f"{sum(period.curtailed_mw.values()):.3f}", ""))
        if period.pv_q_mvar:
            rows.append((at, "new PV's inverters", "", f"{-sum(period.pv_q_mvar.values()):.3f}"))
    if rows:
        yield "Flexibility at the hours that bind (positive draws from the network)"
        yield from table(rows, ("period", "what", "MW", "Mvar"), most=3 * _MOST_ROWS)


def _unsupplied_load(_study: AnyStudy, plan: Plan) -> Iterator[str]:
    if dark := plan.details.get("dark_load"):
        yield "Load that goes dark, as no tie can feed it"
        rows = [(entry["fault"], len(entry["buses"]), f"{entry['load_mw']:.3f}") for entry in dark]
        yield from table(rows, ("fault", "buses", "peak load, MW"))


def _existing(study: AnyStudy, plan: Plan) -> Iterator[str]:
    if existing := plan.details.get("existing_violations"):
        yield f"Violations that exist as built, with no new PV (the plan may add {growth_words(study)} to them)"
        rows = [(f["fault"] or "none", f["limit"], f["elements"], *_where_and_when(f)) for f in by_fault(existing)]
        yield from table(rows, ("fault", "limit", "places", "worst at", "value", "limit is", "period"))
    unsolved = plan.details.get("unsolved_as_built", ())
    for state in unsolved[:_MOST_ROWS]:
        fault = f"after a fault on {state['fault']}" if state["fault"] else "with no fault"
        first, more = study.horizon.labels[state["periods"][0]], len(state["periods"]) - 1
        when = first + (f" and in {more} more periods" if more else "")
        yield f"As built there is no power flow solution {fault}, at {when}: only high voltage counts there."
    if len(unsolved) > _MOST_ROWS:
        yield f"So it is after {len(unsolved) - _MOST_ROWS} more faults, which the plan file names."


def _notes(_study: AnyStudy, plan: Plan) -> Iterator[str]:
    if notes := plan.details.get("notes"):
        yield "Notes"
        yield from (f"  - {note}" for note in notes)
