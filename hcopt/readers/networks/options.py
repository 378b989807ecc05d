"""The power-flow options that a net carries as `user_pf_options`."""

from typing import Any

from hcopt.readers.findings import Findings, listing, quoted
from hcopt.readers.networks.columns import in_service, is_set, load_model_columns, named, numbers

# Those that change pandapower's answer, each with the one value that is modelled.
PHYSICAL = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "ac": True,
    **dict.fromkeys(("consider_line_temperature", "tdpf", "distributed_slack", "neglect_open_switch_branches"), False),
    **dict.fromkeys(("run_control", "enforce_p_lims"), False),
}
# Those that say only how to reach the answer. In a tree, that includes whether angles are worked out.
NUMERICAL = {
    *("algorithm", "max_iteration", "tolerance_mva", "init", "init_vm_pu", "init_va_degree", "init_results"),
    *("numba", "lightsim2grid", "use_umfpack", "permc_spec", "recycle", "v_debug", "only_v_results"),
    *("calculate_voltage_angles", "check_connectivity"),
}


def apply_options(net: Any, findings: Findings) -> None:
    """Follow, note or refuse each option. The net has none afterwards."""
    options = dict(net.get("user_pf_options") or {})
    net["user_pf_options"] = {}
    if not options.pop("voltage_depend_loads", True):
        net.load[load_model_columns(net.load)] = 0.0
    if options.pop("enforce_q_lims", False):
        _check_q_limits(net, findings)
    for option, modelled in PHYSICAL.items():
        if (value := options.pop(option, modelled)) != modelled:
            findings.refuse(f"user_pf_options, {option}", f"{quoted(value)} cannot be modelled, only {modelled!r}")
    if unknown := [option for option in options if option not in NUMERICAL]:
        findings.note(f"These of the network's user_pf_options are not used: {listing(unknown)}.")


def _check_q_limits(net: Any, findings: Findings) -> None:
    """pandapower clips a static generator's Q, which a profile moves between 0 and the file's value."""
    sgen = net.sgen
    clipped = (numbers(sgen, "min_q_mvar") > sgen.q_mvar.clip(upper=0)) | is_set(sgen, "reactive_capability_curve")
    clipped = (clipped | (numbers(sgen, "max_q_mvar") < sgen.q_mvar.clip(lower=0))) & in_service(sgen)
    if clipped.any():
        findings.refuse(
            "user_pf_options, enforce_q_lims",
            f"True cannot be modelled, as the limits may change the Q of {named('sgen', clipped)}; "
            "set q_mvar to what is fed in, and remove the option",
        )
    else:
        findings.note("The network's option enforce_q_lims is not used. No sgen passes a Q limit at its own q_mvar.")
