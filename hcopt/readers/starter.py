"""The commented study that `hcopt init` writes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from hcopt.errors import InputError
from hcopt.readers.branches import default_switching
from hcopt.readers.document import read_document
from hcopt.readers.findings import refusal
from hcopt.readers.networks.loading import is_named_network, is_net
from hcopt.readers.periods.profiles import DEFAULT_PERIODS
from hcopt.readers.settings import STUDY_FORMAT
from hcopt.readers.study import read_study
from hcopt.readers.writer import relative_path, side_net
from hcopt.study import Study

TEMPLATE = """\
# An hcopt study. Paths are relative to this file. Keys behind a # are optional.
format = {format}
{network}
# open_branches = ["line 7"]     # take these as open, where the file has a loop closed
# timezone = "Europe/Berlin"     # local time, for series and logs in UTC
# tap_changers = "from_network"  # the file's tap controllers, or SimBench's autoTap, hold their busbars

[limits]
vm_min_pu = {study.limits.vm_min_pu}
vm_max_pu = {study.limits.vm_max_pu}
loading_percent = {study.limits.loading_percent}
existing_violations = "tolerate" # may stay as bad as they are without new PV; or "refuse"
# voltage_change_percent = 2     # the most that a bus may move when all new PV drops out
# max_export_mw = 10.0           # back into each source
# from_network = true            # the file's own limits, where it has them
# buses = {{ {bus} = {{ vm_max_pu = 1.03 }} }}
# branches = {{ "{branch}" = 80 }}
# levels = {{ "{level:g}" = {{ vm_max_pu = 1.04 }} }} # by rated kV

[profiles]
# load is a factor on every load; pv is the output per MW of new PV. A sunny hour and a peak hour:
periods = [
{periods}
]
# In place of periods:
# file = "profiles.csv"          # columns time, load, pv; a day, or up to three years with dated times
# pv = "pvgis.csv"               # an export of PVGIS or PVWatts, beside the file's load
{own_profiles}
[pv]
# Without sites, each of the {site_count} load buses is one, capped by the network alone.
# sites = "sites.csv"            # columns bus, max_mw; or written here, as {{ {bus} = 3.0 }}
# max_mw = 3.0                   # the cap of each site that has none of its own
power_factor = {study.power_factor}               # below 1, new PV may give or take reactive power
# volt_var = "ieee1547-b"        # in place of that; or points of voltage and Mvar per MW, as [[1.02, 0], [1.08, -0.44]]
# max_curtailment = 0.03         # the part of its energy that each new plant may lose

[switching]
mode = "static"                  # one topology, chosen freely; or "fixed" (as built) or "dynamic" (one a period)
branches = {switchable:<21} # "lines", "switched", "all" (lines and open couplers) or a list
# max_changes = 4                # branches that may differ from as built
# max_operations = 12            # in a day, for "dynamic"
# max_operations_per_switch = 2

[faults]
branches = "lines"               # or "all" (transformers too), "none" or a list
vm_min_pu = {study.faults.limits.vm_min_pu}
vm_max_pu = {study.faults.limits.vm_max_pu}
loading_percent = {study.faults.limits.loading_percent}
pv_share = {study.faults.pv_share}                   # of new PV that stays on after a fault; 0 if it trips
{isolation} # a fault takes out all that lies between switches; or "branch", the branch alone
# The keys for own limits work here too, with branch_limits in place of branches.

# [[tap_changer]]                # one such block for each regulated busbar
# trafos = ["{trafo}"]
# vm_pu = 1.02
# band_pu = 0.01                 # half of the dead band

# [[storage]]                    # one such block for each battery
# bus = {bus}
# power_mw = 0.5
# rating_mva = 0.6
# energy_mwh = 2.0
# charge_efficiency = 0.95
# discharge_efficiency = 0.95
# soc_min = 0.1
# soc_max = 0.9
# soc_start = 0.5

# [ev]
# sessions = "sessions.csv"      # columns bus, arrival, departure, energy_kwh, max_kw
"""
OWN_PROFILES = "# from_network = true            # SimBench's own year of quarter-hours\n"


def starter_study(
    network: Any, out_path: str | os.PathLike[str], require: Callable[[Study], None] | None = None
) -> str:
    """The text of a study with the defaults filled in, for the caller to write to `out_path`.

    A network with switches gets switch sections, unless `require` refuses that study.
    A pandapower net is saved beside it. Raises `InputError` if the network cannot be studied as it is.
    """
    if not read_document(network, None).bare:
        raise refusal(os.fspath(network), "", "is a study already; name a network")
    study = _balanced(network, None)
    folder = Path(out_path).resolve().parent
    source = side_net(network, folder) if is_net(network) else os.fspath(network)
    branches = study.network.branches
    has_sections = require is not None and len(study.network.net.switch) > 0 and _takes_sections(network, require)
    isolation = 'isolation = "switches"' if has_sections else '# isolation = "switches"'
    return TEMPLATE.format(
        **shared_values(source if is_named_network(source) else relative_path(source, folder)),
        study=study,
        own_profiles=OWN_PROFILES if source.startswith("simbench:") else "",
        site_count=len(study.sites),
        bus=study.sites[-1].bus,
        level=study.network.inventory.bus_kv[study.sites[-1].bus],
        branch=next((branch.name for branch in branches if branch.kind != "switch"), "line 0"),
        trafo=next((branch.name for branch in branches if branch.kind == "trafo"), "trafo 0"),
        isolation=f"{isolation:<32}",
        switchable=f'"{default_switching(study.network)}"',
    )


def shared_values(network: str) -> dict[str, Any]:
    """What the templates of both kinds of study have alike."""
    rows = (", ".join(tomli_w.dumps(period).splitlines()) for period in DEFAULT_PERIODS)
    return {
        "format": STUDY_FORMAT,
        "network": tomli_w.dumps({"network": network}).strip(),
        "periods": "\n".join(f"    {{ {row} }}," for row in rows),
    }


def _balanced(network: Any, settings: dict[str, Any] | None) -> Study:
    if not isinstance(study := read_study(network, settings), Study):
        raise TypeError("a three-phase feeder has a template of its own, in `feeders.starter`")
    return study


def _takes_sections(network: Any, require: Callable[[Study], None]) -> bool:
    try:
        require(_balanced(network, {"faults": {"isolation": "switches"}}))
    except InputError:
        return False
    return True
