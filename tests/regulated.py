"""Tap changers, volt-var curves and a voltage change, drawn for the random networks."""

import numpy as np
import pandapower as pp
from networks import FEATURES

CURVES = (
    "ieee1547-a",
    "ieee1547-b",
    [[1.0, 0.3], [1.03, 0.0], [1.031, -0.5]],
    [[1.035, 0.6], [1.03501, -0.6]],
)


def features_with_transformers(seed):
    rng = np.random.default_rng([seed, 3])
    often = {"parallel_transformers", "low_voltage", "sources", "magnetising", "taps", "charging"}
    chosen = {feature for feature in FEATURES if rng.random() < (0.6 if feature in often else 0.15)}
    return (chosen | {"transformer"}) - {"trafo3w", "shuffled", "slack_gen"}


def add_tap_changers(net, settings, rng):
    """Some have too short a range, some are beside an unlike or a fixed transformer, and some can be fed from below."""
    if rng.random() < 0.5:
        substation, far = net.ext_grid.bus.iloc[0], pp.create_bus(net, 110.0)
        pp.create_line_from_parameters(net, far, substation, 20.0, 0.2, 0.4, 0.0, 0.6)
        net.ext_grid.loc[net.ext_grid.index[0], "bus"] = far
    settings["tap_changer"] = []
    for rows in net.trafo.groupby("lv_bus").groups.values():
        steps = int(rng.choice([1, 3, 9]))
        net.trafo.loc[rows, ["tap_neutral", "tap_min", "tap_max"]] = 0, -steps, steps
        net.trafo.loc[rows, "tap_pos"] = rng.integers(-1, 2)
        net.trafo.loc[rows, "tap_step_percent"] = rng.choice([1.25, 1.25, 1.5], len(rows))
        net.trafo.loc[rows, ["tap_side", "tap_changer_type"]] = str(rng.choice(["hv", "lv"])), "Ratio"
        moving = [rng.choice(rows)] if rng.random() < 0.2 else rows
        changer = {"vm_pu": float(rng.uniform(1.0, 1.03)), "band_pu": float(rng.choice([0, 0.004, 0.01]))}
        settings["tap_changer"].append(changer | {"trafos": [f"trafo {row}" for row in moving]})


def add_volt_var(_net, settings, rng):
    settings["pv"] |= {"power_factor": 1.0, "volt_var": CURVES[rng.integers(len(CURVES))]}


def add_voltage_change(_net, settings, rng):
    settings["limits"]["voltage_change_percent"] = float(rng.choice([1, 2, 3]))


def add_all(net, settings, rng):
    for add in (add_tap_changers, add_volt_var, add_voltage_change):
        add(net, settings, rng)


RULES = {"taps": add_tap_changers, "volt-var": add_volt_var, "voltage change": add_voltage_change, "all": add_all}
