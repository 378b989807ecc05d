"""Tiny networks whose answers can be worked out by hand."""

import pandapower as pp

KV = 10.0
NOON = [{"time": "12:00", "load": 1.0, "pv": 1.0}]


def feeder(*lines, loads=None):
    """A source at bus 0, and lines of (from, to, ohms, MVA rating); a fifth item makes one an open tie."""
    net = pp.create_empty_network()
    pp.create_buses(net, 1 + max(max(line[:2]) for line in lines), KV)
    pp.create_ext_grid(net, 0)
    for start, end, ohms, mva, *is_tie in lines:
        pp.create_line_from_parameters(
            net, start, end, 1.0, ohms.real, ohms.imag, 0.0, mva / KV / 3**0.5, in_service=not is_tie
        )
    for bus, mw in (loads or {}).items():
        pp.create_load(net, bus, mw)
    return net


def substation(ohms, load_mw=0.0, trafos=1, **values):
    """A source at bus 2, transformers with taps of 1.5 % to the busbar 0, and a line from there to bus 1."""
    net = feeder((0, 1, ohms, 99), loads={1: load_mw})
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    data = {"sn_mva": 40.0, "vn_hv_kv": 110.0, "vn_lv_kv": KV, "vkr_percent": 0.3, "vk_percent": 12.0}
    data |= {"pfe_kw": 0.0, "i0_percent": 0.0, "tap_side": "hv", "tap_step_percent": 1.5}
    data |= {"tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9}
    for _ in range(trafos):
        pp.create_transformer_from_parameters(net, 2, 0, **data | values)
    return net
