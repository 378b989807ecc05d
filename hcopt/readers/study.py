"""Reading a whole study, with every problem at once."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from hcopt.readers import branches
from hcopt.readers.buses import BusFinder
from hcopt.readers.charging.sessions import read_sessions
from hcopt.readers.charging.stays import make_fleet
from hcopt.readers.consistency import check_consistency
from hcopt.readers.document import PERIOD_SOURCES, Document, check_keys, read_document
from hcopt.readers.feeders.study import is_feeder, read_feeder_study
from hcopt.readers.findings import Findings
from hcopt.readers.general_keys import defaults_note, general_limits, is_spoiled, note_idle_keys
from hcopt.readers.networks.reading import ReadNetwork, read_named_network
from hcopt.readers.origin import Origin, lasting_keys
from hcopt.readers.own_limits import read_own_limits
from hcopt.readers.periods.horizon import make_horizon
from hcopt.readers.periods.profiles import read_profiles
from hcopt.readers.resources import read_batteries, read_sites
from hcopt.readers.settings import Settings, parse_zone
from hcopt.study import Faults, Fleet, Horizon, Network, Site, Study, Switching
from hcopt.study.feeder_study import AnyStudy


def read_network(source: Any, settings: Mapping[str, Any] | None = None) -> Network:
    """The network as built, from a network or a study: see `read_study`."""
    document = read_document(source, settings)
    findings = Findings(document.file)
    keys, _ = check_keys(document, findings)
    grid = read_named_network(keys, False, findings)
    findings.raise_problems()
    assert grid is not None
    return grid.network


def read_study(source: Any, settings: Mapping[str, Any] | None = None) -> AnyStudy:
    """Read and check a study. Raises `InputError` with everything that is wrong.

    Args:
        source: A study's or network's path, `example:NAME`, `pandapower:NAME`, `simbench:CODE`, or a pandapower net.
        settings: Has the study file's shape, and overrides it key by key. Its tables may be DataFrames.
    """
    document = read_document(source, settings)
    findings = Findings(document.file)
    keys, spoiled = check_keys(document, findings)
    keys = _with_period_source(keys, document, findings)
    if is_feeder(keys.network):
        return read_feeder_study(document, keys, spoiled, findings)
    _note_three_phase_keys(keys, findings)
    limits, fault_limits = general_limits(keys, spoiled, findings)
    grid = read_named_network(keys, bool(keys.profiles.from_network), findings)
    network = grid.network if grid else None
    buses = BusFinder(network)
    sites: tuple[Site, ...] = ()
    if not is_spoiled("pv", spoiled):
        with findings.gathering():
            sites = read_sites(keys.pv, buses, findings)
    batteries = read_batteries(keys.storage, buses, findings)
    horizon, fleet = _read_periods(keys, spoiled, grid, buses, findings)
    if network:
        choice = branches.default_switching(network) if keys.switching.branches is None else keys.switching.branches
        switchable = branches.resolve_switching(choice, network, findings)
        faulting = branches.resolve_faults(keys.faults.branches, network, findings)
        own_limits = read_own_limits(keys, network, buses.find, partial(branches.rated_branch, network), findings)
    if keys.pv.volt_var and keys.pv.power_factor < 1:
        findings.refuse("pv.volt_var", "sets each plant's Q, and so excludes a power_factor below 1; give only one")
    note_idle_keys(keys, findings)
    findings.raise_problems()
    assert grid is not None and network is not None and horizon is not None
    study = Study(
        name=document.name,
        network=network,
        horizon=horizon,
        limits=limits,
        tolerate_existing=keys.limits.existing_violations == "tolerate",
        sites=sites,
        power_factor=keys.pv.power_factor,
        switching=Switching(branches=switchable, **keys.switching.model_dump(exclude={"branches"})),
        faults=Faults(faulting, fault_limits, keys.faults.pv_share, keys.faults.isolation, own_limits[1]),
        batteries=batteries,
        fleet=fleet,
        flexible=keys.flexibility,
        origin=Origin(lasting_keys(document, keys), network, horizon, sites, fleet, own_limits, grid.tap_changers),
        own_limits=own_limits[0],
        tap_changers=grid.tap_changers,
        volt_var=keys.pv.volt_var,
        max_curtailment=keys.pv.max_curtailment,
        voltage_change_percent=keys.limits.voltage_change_percent,
    )
    check_consistency(study, findings)
    findings.raise_problems()
    return replace(study, notes=tuple(dict.fromkeys([*defaults_note(study, keys, choice), *findings.notes])))


def _note_three_phase_keys(keys: Settings, findings: Findings) -> None:
    reason = "the network is balanced, and this is for an OpenDSS feeder"
    findings.note_unused("", ["controls"] * (keys.controls is not None), reason)
    for section, own in (("limits", keys.limits), ("faults", keys.faults)):
        findings.note_unused(section, own.model_fields_set & {"voltage_unbalance_percent"}, reason)


def _with_period_source(keys: Settings, document: Document, findings: Findings) -> Settings:
    """A study of a SimBench network that has no periods of its own takes the network's."""
    given = [key for key in PERIOD_SOURCES if getattr(keys.profiles, key) is not None]
    if len(given) - (keys.profiles.from_network is False) > 1:
        findings.refuse("profiles", f"give only one of {' and '.join(given)}")
    is_simbench = isinstance(keys.network, str) and keys.network.startswith("simbench:")
    if given or not is_simbench or keys.profiles.load is not None:
        return keys
    if document.bare and not keys.profiles.model_fields_set:
        findings.note("SimBench's year of profiles is not used; for it, set from_network = true under [profiles].")
        return keys
    return keys.model_copy(update={"profiles": keys.profiles.model_copy(update={"from_network": True})})


def _read_periods(
    keys: Settings, spoiled: set[str], grid: ReadNetwork | None, buses: BusFinder, findings: Findings
) -> tuple[Horizon | None, Fleet]:
    zone = parse_zone(keys.timezone) if keys.timezone else None
    horizon, timeline, fleet = None, None, Fleet()
    is_readable = not is_spoiled("profiles", spoiled) and "timezone" not in spoiled
    if is_readable and (grid or not keys.profiles.from_network):
        with findings.gathering():
            profiles = read_profiles(keys.profiles, zone, grid.own_profiles if grid else None, findings)
            timeline = profiles.timeline
            horizon = make_horizon(profiles, grid.network, grid.old_names, findings) if grid else None
    if keys.ev and not is_spoiled("ev", spoiled):
        with findings.gathering():
            sessions = read_sessions(keys.ev, buses, zone, findings)
            with findings.gathering():
                fleet = make_fleet(sessions, timeline, keys.ev, zone) if timeline else fleet
            if not timeline and sessions.is_strict and not sessions.arrival.dated:
                sessions.table.refuse_flaws()
            sessions.table.findings.raise_problems()
    if zone and timeline and not timeline.dated and not (keys.ev and keys.ev.day):
        findings.note_unused("", ["timezone"], "the periods have no dates")
    return horizon, fleet
