"""Reading a whole study, with every problem at once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from hcopt.readers import branches
from hcopt.readers.buses import BusFinder
from hcopt.readers.charging.sessions import read_sessions
from hcopt.readers.charging.stays import make_fleet
from hcopt.readers.consistency import check_consistency
from hcopt.readers.document import PERIOD_SOURCES, Document, change_paths, check_keys, copy_keys, read_document
from hcopt.readers.findings import Findings, counted
from hcopt.readers.networks.loading import is_net, load_net
from hcopt.readers.networks.reading import ReadNetwork, read_named_network
from hcopt.readers.own_limits import read_own_limits
from hcopt.readers.periods.horizon import make_horizon
from hcopt.readers.periods.profiles import read_profiles
from hcopt.readers.resources import read_batteries, read_sites
from hcopt.readers.settings import LIMIT_KEYS, SECTIONS, Settings, parse_zone
from hcopt.study import Faults, Fleet, Horizon, Limits, Network, OwnLimits, Site, Study, Switching, TapChanger


@dataclass(frozen=True, eq=False)
class Origin:
    """What a study was read from, with absolute paths, and the parts that only those inputs can give again."""

    keys: dict[str, Any]
    network: Network
    horizon: Horizon
    sites: tuple[Site, ...]
    fleet: Fleet
    own_limits: tuple[OwnLimits, OwnLimits]  # in the normal state, and after a fault
    tap_changers: tuple[TapChanger, ...]


def read_network(source: Any, settings: Mapping[str, Any] | None = None) -> Network:
    """The network as built, from a network or a study: see `read_study`."""
    document = read_document(source, settings)
    findings = Findings(document.file)
    keys, _ = check_keys(document, findings)
    grid = read_named_network(keys, False, findings)
    findings.raise_problems()
    assert grid is not None
    return grid.network


def read_study(source: Any, settings: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study. Raises `InputError` with everything that is wrong.

    Args:
        source: A study's or network's path, `example:NAME`, `pandapower:NAME`, `simbench:CODE`, or a pandapower net.
        settings: Has the study file's shape, and overrides it key by key. Its tables may be DataFrames.
    """
    document = read_document(source, settings)
    findings = Findings(document.file)
    keys, spoiled = check_keys(document, findings)
    keys = _with_period_source(keys, document, findings)
    limits, fault_limits = _limits(keys, spoiled, findings)
    grid = read_named_network(keys, bool(keys.profiles.from_network), findings)
    network = grid.network if grid else None
    buses = BusFinder(network)
    sites: tuple[Site, ...] = ()
    if not _is_spoiled("pv", spoiled):
        with findings.gathering():
            sites = read_sites(keys.pv, buses, findings)
    batteries = read_batteries(keys.storage, buses, findings)
    horizon, fleet = _read_periods(keys, spoiled, grid, buses, findings)
    if network:
        choice = branches.default_switching(network) if keys.switching.branches is None else keys.switching.branches
        switchable = branches.resolve_switching(choice, network, findings)
        faulting = branches.resolve_faults(keys.faults.branches, network, findings)
        own_limits = read_own_limits(keys, network, findings)
    if keys.pv.volt_var and keys.pv.power_factor < 1:
        findings.refuse("pv.volt_var", "sets each plant's Q, and so excludes a power_factor below 1; give only one")
    _note_idle_keys(keys, findings)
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
        origin=Origin(_lasting_keys(document, keys), network, horizon, sites, fleet, own_limits, grid.tap_changers),
        own_limits=own_limits[0],
        tap_changers=grid.tap_changers,
        volt_var=keys.pv.volt_var,
        max_curtailment=keys.pv.max_curtailment,
        voltage_change_percent=keys.limits.voltage_change_percent,
    )
    check_consistency(study, findings)
    findings.raise_problems()
    return replace(study, notes=tuple(dict.fromkeys([*_defaults_note(study, keys, choice), *findings.notes])))


def _is_spoiled(section: str, spoiled: set[str]) -> bool:
    """Whether a key that says how to read the section's table was refused, so that its problems would mislead."""
    paths = (key.split(".") for key in spoiled - {"pv.power_factor", "pv.volt_var", "pv.max_curtailment"})
    return any(path[0] == section and (len(path) == 1 or path[1] in SECTIONS[section,].model_fields) for path in paths)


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


def _limits(keys: Settings, spoiled: set[str], findings: Findings) -> tuple[Limits, Limits]:
    normal = keys.limits.model_dump(include=LIMIT_KEYS)
    inherited = LIMIT_KEYS & keys.limits.model_fields_set - keys.faults.model_fields_set
    after_fault = keys.faults.model_dump(include=LIMIT_KEYS) | {key: normal[key] for key in inherited}
    for section, values in (("limits", normal), ("faults", after_fault)):
        is_own = section == "limits" or not inherited >= {"vm_min_pu", "vm_max_pu"}
        low, high = values["vm_min_pu"], values["vm_max_pu"]
        if low >= high and is_own and not spoiled & {f"{section}.vm_min_pu", f"{section}.vm_max_pu"}:
            findings.refuse(f"{section}.vm_min_pu", f"{low:g} is not below vm_max_pu, {high:g}")
    return Limits(**normal), Limits(**after_fault)


def _note_idle_keys(keys: Settings, findings: Findings) -> None:
    """Keys that another key leaves with nothing to do."""
    mode = keys.switching.mode
    idle = ["max_operations", "max_operations_per_switch"] * (mode != "dynamic") + ["max_changes"] * (mode == "fixed")
    given = [key for key in idle if getattr(keys.switching, key) is not None]
    findings.note_unused("switching", given, f'the mode is "{mode}"')
    if keys.faults.branches in ("none", ()):
        findings.note_unused("faults", sorted(keys.faults.model_fields_set - {"branches"}), "there are no faults")


def _read_periods(
    keys: Settings, spoiled: set[str], grid: ReadNetwork | None, buses: BusFinder, findings: Findings
) -> tuple[Horizon | None, Fleet]:
    zone = parse_zone(keys.timezone) if keys.timezone else None
    horizon, timeline, fleet = None, None, Fleet()
    is_readable = not _is_spoiled("profiles", spoiled) and "timezone" not in spoiled
    if is_readable and (grid or not keys.profiles.from_network):
        with findings.gathering():
            profiles = read_profiles(keys.profiles, zone, grid.own_profiles if grid else None, findings)
            timeline = profiles.timeline
            horizon = make_horizon(profiles, grid.network, grid.old_names, findings) if grid else None
    if keys.ev and not _is_spoiled("ev", spoiled):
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


def _lasting_keys(document: Document, keys: Settings) -> dict[str, Any]:
    """Safe from a later change of the working folder, or of the caller's net and tables."""
    lasting = copy_keys(keys.model_dump(exclude_unset=True, exclude={"network"}, warnings=False))
    lasting["network"] = load_net(keys.network, Findings(document.file)) if is_net(keys.network) else keys.network
    change_paths(lasting, lambda path: str(Path(path).resolve()))
    return lasting


def _defaults_note(study: Study, keys: Settings, switching_choice: Any) -> list[str]:
    def span(limits: Limits) -> str:
        return "{vm_min_pu:g}-{vm_max_pu:g} p.u. and {loading_percent:g} % loading".format(**asdict(limits))

    cap = "the network alone" if keys.pv.max_mw is None else f"{keys.pv.max_mw:g} MW"
    has_periods = keys.profiles.from_network or any(
        getattr(keys.profiles, key) is not None for key in ("file", "periods", "pv")
    )
    hours = "a sunny hour (load 0.3, PV 1) and a peak hour (load 1, PV 0)"
    defaults = (
        (not keys.limits.model_fields_set >= LIMIT_KEYS, span(study.limits)),
        (
            study.faults.branches and not (keys.limits.model_fields_set | keys.faults.model_fields_set) >= LIMIT_KEYS,
            f"{span(study.faults.limits)} after a fault",
        ),
        ("existing_violations" not in keys.limits.model_fields_set, "existing violations tolerated"),
        (not has_periods, hours if keys.profiles.load is None else "an hour with PV 1 and one with PV 0"),
        (keys.pv.sites is None, f"a site at each load bus ({counted(len(study.sites), 'site')}), capped by {cap}"),
        ("mode" not in keys.switching.model_fields_set, "static switching"),
        (keys.switching.branches is None, f'switching of "{switching_choice}"'),
        ("branches" not in keys.faults.model_fields_set, 'faults on "lines"'),
    )
    taken = [text for applies, text in defaults if applies]
    return [f"Defaults are used: {'; '.join(taken)}."] if taken else []
