"""A plan's figures over time."""

import numpy as np
import plotly.graph_objects as go

from hcopt.flow.grid import NO_FAULT
from hcopt.numerics.arrays import Floats, Ints
from hcopt.report.assessment import Assessment
from hcopt.report.extremes import fault_extremes, normal_extremes
from hcopt.report.limit_words import ElementLimits, limits_by_element
from hcopt.report.page import BLUE, GREY, INK, PURPLE, RED, SERIES, SUN, TEAL, new_figure
from hcopt.states import snapshot, space_of
from hcopt.states.layout import NO_TIE
from hcopt.study import Horizon, Study

_MOST_STATIONS = len(SERIES) - 1


def day_charts(assessment: Assessment, day: Ints) -> dict[str, go.Figure]:
    """The figures of one day's periods."""
    system, study = assessment.system, assessment.system.study
    times = [study.horizon.labels[period][-5:] for period in day]
    shown = {"no fault": normal_extremes(assessment, day)}
    if len(system.grid.faults):
        shown["worst fault"] = fault_extremes(assessment, day)
    charts = {"balance": _balance(assessment, day, times), **_against_limits(study, shown, times)}
    if study.batteries:
        charts |= _batteries(assessment, day, times)
    if study.fleet.session_buses:
        charts["stations"] = _stations(assessment, day, times)
    return by_clock(charts, len(day))


def by_clock(charts: dict[str, go.Figure], periods: int) -> dict[str, go.Figure]:
    for chart in charts.values():
        chart.update_xaxes(type="category", dtick=max(1, periods // 4), tickangle=0)
    return charts


def first_periods(horizon: Horizon) -> tuple[Ints, list[str]]:
    """Of each day, and its date."""
    firsts = np.unique(horizon.day, return_index=True)[1]
    return firsts, [horizon.labels[first][:10] for first in firsts]


def horizon_charts(assessment: Assessment) -> dict[str, go.Figure]:
    """Each day's extremes in the normal state."""
    study = assessment.system.study
    firsts, dates = first_periods(study.horizon)
    high, low, loading = normal_extremes(assessment, np.arange(len(study.horizon)))
    daily = np.array([np.fmax.reduceat(high, firsts), np.fmin.reduceat(low, firsts), np.fmax.reduceat(loading, firsts)])
    charts = _against_limits(study, {"no fault": daily}, dates)
    return {f"daily-{name}": chart for name, chart in charts.items()}


def time_figure(unit: str, **layout: object) -> go.Figure:
    return new_figure(yaxis_title=unit, hovermode="x unified", showlegend=True, **layout)


def _balance(assessment: Assessment, day: Ints, times: list[str]) -> go.Figure:
    system, operation = assessment.system, assessment.operation
    horizon, injections = system.study.horizon, system.study.network.injections
    cases = system.cases(day)
    space = space_of(system, operation, cases, day)
    solved = [snapshot(cases, space, position, NO_FAULT, NO_TIE) for position in range(len(day))]
    drawn_mw = horizon.factors[day][:, horizon.injection_column] * injections.demand_mva.real
    curtailed_mw = operation.entries["curtailed_mw"][day].sum(axis=1)
    fed_mw = {
        "new PV": (SUN, operation.total_mw * horizon.pv[day] - curtailed_mw),
        "existing generation": ("#f6d58a", -drawn_mw.clip(max=0).sum(axis=1)),
        "load": (BLUE, -drawn_mw.clip(min=0).sum(axis=1)),
        "batteries": (TEAL, -operation.entries["storage_mva"][day].real.sum(axis=1)),
        "vehicles": (PURPLE, -operation.entries["ev_kw"][day].sum(axis=1) / 1000),
    }
    supply_mw = np.array([state.supply_mva.real if state else np.nan for state in solved])
    fed_mw["losses"] = RED, -supply_mw - sum(mw for _, mw in fed_mw.values())
    fed_mw["upstream grid"] = "#b4bdc7", supply_mw
    figure = time_figure("MW fed in (+) or drawn (-)", barmode="relative", bargap=0.15 if len(day) > 4 else 0.7)
    for name, (colour, mw) in fed_mw.items():
        if (abs(mw) > 1e-6).any():
            figure.add_bar(x=times, y=plain(mw), name=name, marker_color=colour)
    if (curtailed_mw > 1e-6).any():
        outline = {"color": "white", "line": {"color": SUN, "width": 1}, "pattern": {"shape": "/", "fgcolor": SUN}}
        figure.add_bar(x=times, y=plain(curtailed_mw), name="curtailed, not fed in", marker=outline)
    return figure


def _against_limits(study: Study, shown: dict[str, Floats], times: list[str]) -> dict[str, go.Figure]:
    """`shown` has the extremes of the normal state, and perhaps those after faults."""
    voltage, loading = time_figure("voltage, p.u."), time_figure("highest loading, %", yaxis_rangemode="tozero")
    mode = "markers" if len(times) <= 4 else "lines"
    styles = (BLUE, limits_by_element(study, False), "dash"), ("#e0703a", limits_by_element(study, True), "dot")
    for (name, (high, low, most)), (colour, limits, dash) in zip(shown.items(), styles, strict=False):
        look = {"x": times, "name": name, "legendgroup": name, "mode": mode, "line_color": colour, "marker_size": 9}
        voltage.add_scatter(y=plain(high), **look).add_scatter(y=plain(low), showlegend=False, **look)
        loading.add_scatter(y=plain(most, 1), **look)
        add_limit_lines(voltage, loading, limits, colour, dash)
    return {"voltage": voltage, "loading": loading}


def add_limit_lines(voltage: go.Figure, loading: go.Figure, limits: ElementLimits, colour: str, dash: str) -> None:
    """The extreme moves from place to place, so a line stands only for a limit that is the same at all."""
    line = {"color": colour, "dash": dash, "width": 1}
    by_place = (limits.vm_max_pu.values(), limits.vm_min_pu.values()), (limits.rated_percent.values(),)
    for figure, kinds in zip((voltage, loading), by_place, strict=True):
        levels = [min(values) for values in kinds if len(set(values)) == 1]
        for level in levels:
            figure.add_hline(level, line=line, name="its limit", showlegend=level == levels[0])


def _batteries(assessment: Assessment, day: Ints, times: list[str]) -> dict[str, go.Figure]:
    study = assessment.system.study
    power = time_figure("MW, charging (+)", barmode="relative")
    charge = time_figure("% at the period's end", yaxis_range=(0, 100))
    for battery, mw in zip(study.batteries, assessment.operation.entries["storage_mva"][day].real.T, strict=True):
        stored_mw = np.where(mw > 0, mw * battery.charge_efficiency, mw / battery.discharge_efficiency)
        soc = battery.soc_start + stored_mw.cumsum() * study.horizon.step_hours / battery.energy_mwh
        power.add_bar(x=times, y=plain(mw), name=f"bus {battery.bus}")
        charge.add_scatter(x=times, y=plain(100 * soc, 1), name=f"bus {battery.bus}")
    return {"battery-power": power, "battery-charge": charge}


def _stations(assessment: Assessment, day: Ints, times: list[str]) -> go.Figure:
    system = assessment.system
    kw, figure = (
        1000 * system.vehicles.station_mw(assessment.operation.entries["ev_kw"][day]),
        time_figure("kW", barmode="stack"),
    )
    by_energy = np.argsort(-kw.sum(axis=0), kind="stable")
    for station in np.sort(by_energy[:_MOST_STATIONS]):
        figure.add_bar(x=times, y=plain(kw[:, station], 1), name=f"bus {system.study.fleet.station_buses[station]}")
    if len(others := by_energy[_MOST_STATIONS:]):
        figure.add_bar(x=times, y=plain(kw[:, others].sum(axis=1), 1), name="other stations", marker_color=GREY)
    uncontrolled = plain(system.vehicles.uncontrolled_kw[day].sum(axis=1), 1)
    line = {"color": INK, "dash": "dot", "width": 1.5, "shape": "hvh"}
    return figure.add_scatter(x=times, y=uncontrolled, name="all, at full power from arrival", mode="lines", line=line)


def plain(values: Floats, digits: int = 4) -> list[float]:
    return values.round(digits).tolist()
