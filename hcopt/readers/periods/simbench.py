"""The profiles that a SimBench net carries."""

from typing import Any, NamedTuple

import pandas as pd

from hcopt.readers.findings import Findings, counted, foreign_code, quoted, refusal, suggestion

ZONE = "Europe/Berlin"


class OwnProfiles(NamedTuple):
    times: pd.DataFrame  # a table for the profiles' reader: `time`, and `pv` if there is one
    factors: pd.DataFrame
    factor_of: dict[str, str]  # by element


def take_profiles(net: Any, pv_profile: str | None, findings: Findings) -> OwnProfiles:
    """A factor scales P and Q alike, so each load's Q, which has a profile of its own, becomes a load of its own."""
    profiles = net.get("profiles")
    if not isinstance(profiles, dict) or "load" not in profiles:
        raise refusal(findings.file, "profiles.from_network", "the network carries no SimBench profiles")
    with foreign_code(findings.file, "the network's profiles cannot be read"):
        tables = [table for table in profiles.values() if len(table)]
        factors = pd.concat([table.drop(columns="time") for table in tables], axis=1).astype(float)
        factors = factors.loc[:, ~factors.columns.duplicated()]
        factor_of = _split_loads(net, findings)
        for kind in ("sgen", "storage"):
            factor_of |= {f"{kind} {index}": name for index, name in _profile_names(net[kind]).items()}
        times = profiles["load"][["time"]]
    if wrong := {name for name in factor_of.values() if name not in factors or not factors[name].abs().lt(1e6).all()}:
        raise refusal(
            findings.file, "profiles.from_network", f"the profile {quoted(min(wrong))} is missing or has gaps"
        )
    if pv_profile is not None and pv_profile not in factors:
        hint = suggestion(pv_profile, factors.columns)
        raise refusal(findings.file, "profiles.columns.pv", f"the network has no such profile{hint}")
    if chosen := pv_profile or _commonest_pv(net):
        times = times.assign(pv=factors[chosen])
    return OwnProfiles(times, factors, factor_of | ({"pv": chosen} if chosen else {}))


def _profile_names(table: pd.DataFrame) -> pd.Series:
    return table.profile.dropna().astype(str) if "profile" in table else pd.Series([], dtype=object)


def _split_loads(net: Any, findings: Findings) -> dict[str, str]:
    import pandapower as pp

    names = _profile_names(net.load)
    factor_of = {f"load {index}": f"{name}_pload" for index, name in names.items()}
    loads = net.load.loc[names.index].query("in_service and q_mvar != 0")
    if len(loads):
        labels = [f"Q of load {index}" for index in loads.index]
        added = pp.create_loads(
            net, loads.bus.to_numpy(), 0.0, loads.q_mvar.to_numpy(), scaling=loads.scaling.to_numpy(), name=labels
        )
        net.load.loc[loads.index, "q_mvar"] = 0.0
        factor_of |= {f"load {new}": f"{names[old]}_qload" for old, new in zip(loads.index, added, strict=True)}
        findings.note(
            f"The network's own profiles are used. Reactive power has its own, so that of "
            f"{counted(len(loads), 'load')} appears as load {added[0]} to {added[-1]}."
        )
    return factor_of


def _commonest_pv(net: Any) -> str | None:
    names = _profile_names(net.sgen)
    installed_mw = net.sgen.p_mw.groupby(names[names.str.startswith("PV")]).sum()
    return str(installed_mw.idxmax()) if len(installed_mw) else None
