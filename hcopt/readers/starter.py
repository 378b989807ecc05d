"""The commented study that `hcopt init` writes."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from hcopt.readers.branches import default_switching
from hcopt.readers.document import read_document
from hcopt.readers.findings import refusal
from hcopt.readers.networks.loading import is_named_network, is_net
from hcopt.readers.periods.profiles import DEFAULT_PERIODS
from hcopt.readers.settings import STUDY_FORMAT
from hcopt.readers.study import read_study
from hcopt.readers.writer import relative_path, side_net

TEMPLATE = """\
# An hcopt study. Paths are relative to this file. Keys behind a # are optional.
format = {format}
{network}
# open_branches = ["line 7"]     # take these as open, where the file has a loop closed
# timezone = "Europe/Berlin"     # local time, for series and logs in UTC

[limits]
vm_min_pu = {study.limits.vm_min_pu}
vm_max_pu = {study.limits.vm_max_pu}
loading_percent = {study.limits.loading_percent}
existing_violations = "tolerate" # may stay as bad as they are without new PV; or "refuse"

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


def starter_study(network: Any, out_path: str | os.PathLike[str]) -> str:
    """The text of a study with the defaults filled in, for the caller to write to `out_path`.

    A pandapower net is saved beside it. Raises `InputError` if the network cannot be studied as it is.
    """
    if not read_document(network, None).bare:
        raise refusal(os.fspath(network), "", "is a study already; name a network")
    study = read_study(network)
    folder = Path(out_path).resolve().parent
    source = side_net(network, folder) if is_net(network) else os.fspath(network)
    rows = (", ".join(tomli_w.dumps(period).splitlines()) for period in DEFAULT_PERIODS)
    return TEMPLATE.format(
        format=STUDY_FORMAT,
        network=tomli_w.dumps(
            {"network": source if is_named_network(source) else relative_path(source, folder)}
        ).strip(),
        study=study,
        periods="\n".join(f"    {{ {row} }}," for row in rows),
        own_profiles=OWN_PROFILES if source.startswith("simbench:") else "",
        site_count=len(study.sites),
        bus=study.sites[-1].bus,
        switchable=f'"{default_switching(study.network)}"',
    )
