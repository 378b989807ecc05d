"""The commented study that `hcopt init` writes for an OpenDSS feeder."""

import json
import os
import textwrap
from collections.abc import Callable
from pathlib import Path

from hcopt.errors import InputError
from hcopt.readers.feeders.branches import default_switching
from hcopt.readers.findings import listing
from hcopt.readers.starter import shared_values
from hcopt.readers.study import read_study
from hcopt.readers.writer import relative_path
from hcopt.study.feeder import Feeder, FeederBus
from hcopt.study.feeder_study import FeederStudy

TEMPLATE = """\
# An hcopt study of a three-phase feeder. Paths are relative to this file. Keys behind a # are optional.
# Names are OpenDSS's, in lower case.
format = {format}
{network}
{controls}
# timezone = "America/Chicago"   # local time, for series in UTC

[limits]
vm_min_pu = {study.limits.vm_min_pu:<20} # at each phase; between phases where a bus has no ground
vm_max_pu = {study.limits.vm_max_pu}
loading_percent = {study.limits.loading_percent:<14} # of normamps, in the fullest phase
existing_violations = "tolerate" # may stay as bad as they are without new PV; or "refuse"
# voltage_change_percent = 3     # the most that a phase may move when all new PV drops out
# voltage_unbalance_percent = 3  # negative over positive sequence, at each bus with three phases
# max_export_mw = 10.0           # back into each source
# buses = {{ {bus} = {{ vm_max_pu = 1.03 }} }}
# branches = {{ {branch} = 80 }}
# levels = {{ "{level:g}" = {{ vm_max_pu = 1.04 }} }} # by rated kV, between phases

[profiles]
# load is OpenDSS's load multiplier; pv is the output per MW of new PV. A sunny hour and a peak hour:
periods = [
{periods}
]
# In place of periods:
# file = "profiles.csv"          # columns time, load, pv; and generation, for the feeder's own plants
# from_network = true            # each load and plant follows its own shape in the feeder's files
# pv = "pvgis.csv"               # an export of PVGIS or PVWatts, beside either

[pv]
# Without sites, each of the {site_count:,} load buses is one, capped by the network alone.
# A bus's name is a plant on all its phases; with a node's number, it is a single-phase plant.
# sites = {{ {bus} = 3.0, {single_phase} = 0.1 }} # caps in MW; or "sites.csv", with columns bus, max_mw
# max_mw = 3.0                   # the cap of each site that has none of its own
# volt_var = "ieee1547-b"        # or points of voltage and Mvar per MW, as [[1.02, 0], [1.08, -0.44]]

[switching]
mode = "static"                  # one topology, chosen freely; or "fixed" (as built)
branches = {switchable:<21} # "lines", "switched" (switches, protected lines and open ones) or a list
# max_changes = 4                # branches that may differ from as built

[faults]
branches = "lines"               # or "all" (transformers too), "none" or a list
vm_min_pu = {study.faults.limits.vm_min_pu}
vm_max_pu = {study.faults.limits.vm_max_pu}
loading_percent = {study.faults.limits.loading_percent}
pv_share = {study.faults.pv_share:<21} # of new PV that stays on after a fault; 0 if it trips
{isolation:<32} # a fault takes out all that lies between switches; or "branch", the branch alone
# The keys for unbalance and own limits work here too, with branch_limits in place of branches.
"""
_REGULATING = """\
controls = "regulating"          # regulators hold their set points in every state; capacitors stay as they settle
# controls = "frozen"            # in its place: regulators too stay where OpenDSS settles them, with no new PV"""
_FROZEN = 'controls = "frozen"              # regulators and capacitors stay where OpenDSS settles them, with no new PV'
_SECTIONS = {"controls": "frozen", "switching": {"branches": "switched"}, "faults": {"isolation": "switches"}}


def feeder_starter(
    network: str | os.PathLike[str], out_path: str | os.PathLike[str], require: Callable[[FeederStudy], None]
) -> str:
    """As `starter_study`. A feeder with switches gets switch sections, unless `require` refuses that study."""
    study = read_study(network, _SECTIONS)
    assert isinstance(study, FeederStudy)
    feeder = study.network
    has_sections = any(each.kind == "line" and each.closed and each.has_switch for each in feeder.branches)
    try:
        if has_sections:
            require(study)
    except InputError:
        has_sections = False
    sites = [feeder.buses[feeder.bus_position[str(site.bus)]] for site in study.sites]
    bus = max(reversed([*(bus for bus in feeder.buses if bus.is_fed), *sites]), key=lambda bus: len(bus.phases))
    return TEMPLATE.format(
        **shared_values(relative_path(os.fspath(network), Path(out_path).resolve().parent)),
        study=study,
        controls=_controls(feeder),
        site_count=len(sites),
        bus=_quoted(bus.name),
        single_phase=_quoted(_single_phase_site(min(sites, key=lambda site: len(site.phases)))),
        level=feeder.inventory.bus_kv[bus.name],
        branch=_quoted(next((branch.name for branch in feeder.branches if branch.kind == "line"), "line 1")),
        switchable=_quoted("switched" if has_sections else default_switching(feeder)),
        isolation='isolation = "switches"' if has_sections else '# isolation = "switches"',
    )


def _controls(feeder: Feeder) -> str:
    if not (beyond := [f"{each.name} {each.beyond_model}" for each in feeder.regulators if each.beyond_model]):
        return _REGULATING
    reason = f'The controls cannot be "regulating" here: {listing(beyond)}, which hcopt cannot follow.'
    return "\n".join([*textwrap.wrap(reason, 120, initial_indent="# ", subsequent_indent="# "), _FROZEN])


def _single_phase_site(bus: FeederBus) -> str:
    return ".".join([bus.name, *map(str, list(bus.phases)[: 1 if bus.is_grounded else 2])])


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
