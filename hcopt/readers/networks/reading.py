"""The network that a study names: from the cache if it is there, else converted by pandapower."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from hcopt.readers.findings import Findings
from hcopt.readers.networks import cache
from hcopt.readers.networks.loading import NetworkFile, load_net, network_label, open_source
from hcopt.readers.periods.simbench import OwnProfiles, take_profiles
from hcopt.readers.settings import FaultKeys, LimitKeys, Settings
from hcopt.study import Network, TapChanger


class ReadNetwork(NamedTuple):
    """A network, and what a study's profiles need to know of it."""

    network: Network
    old_names: dict[str, str]  # the user's name of each element that stands in for another
    tap_changers: tuple[TapChanger, ...]
    own_profiles: OwnProfiles | None = None


def read_named_network(keys: Settings, with_own_profiles: bool, findings: Findings) -> ReadNetwork | None:
    """None if there is too much wrong with it to check the rest of the study against it."""
    if keys.network is None:
        findings.refuse("network", 'is missing; name the network at the top of the study, as network = "grid.json"')
        return None
    about_net, about_study = Findings(network_label(keys.network)), Findings(findings.file)
    about_net.notes = about_study.notes
    read = None
    with about_net.gathering():
        source = open_source(keys.network)
        if isinstance(source, NetworkFile) and not with_own_profiles:
            read = _through_cache(source, keys, about_net, about_study)
        else:
            read = _converted(source, keys, with_own_profiles, about_net, about_study)
    findings.problems += about_study.problems
    findings.problems += [replace(problem, file=problem.file or findings.file) for problem in about_net.problems]
    findings.notes += about_study.notes
    return read


def _through_cache(file: NetworkFile, keys: Settings, about_net: Findings, about_study: Findings) -> ReadNetwork:
    edits = Settings(  # no other key can play a part
        open_branches=keys.open_branches,
        gen_q_mvar=keys.gen_q_mvar,
        tap_changer=keys.tap_changer,
        tap_changers=keys.tap_changers,
        limits=LimitKeys(from_network=keys.limits.from_network or keys.faults.from_network),
        faults=FaultKeys(isolation=keys.faults.isolation),
    )
    path = cache.entry_path(file.content, file.suffix, edits)
    if path and (entry := cache.fetch(path, partial(_net_again, file, edits, about_net.file))):
        about_net.notes += entry.notes
        return ReadNetwork(entry.network, entry.old_names, entry.tap_changers)
    read = _converted(file, edits, False, about_net, about_study)
    if path and not about_net.problems and not about_study.problems:
        cache.store(path, cache.Entry(read.network, read.old_names, about_net.notes, read.tap_changers))
    return read


def _net_again(file: NetworkFile, keys: Settings, label: str) -> Any:
    """From the content that was read then, whatever has become of the file."""
    return _converted(file, keys, False, Findings(label), Findings(label)).network.net


def _converted(
    source: Any, keys: Settings, with_own_profiles: bool, about_net: Findings, about_study: Findings
) -> ReadNetwork:
    from hcopt.readers.networks.building import build_network, prepare_net  # pandapower takes seconds to import

    net = load_net(source, about_net)
    old_names = prepare_net(net, keys, about_net.file, about_study)
    own = take_profiles(net, keys.profiles.columns.get("pv"), about_study) if with_own_profiles else None
    network, tap_changers = build_network(net, keys, about_net, about_study)
    return ReadNetwork(network, old_names, tap_changers, own)
