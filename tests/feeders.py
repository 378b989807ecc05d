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
