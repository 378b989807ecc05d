"""Small inputs for the readers' tests."""

import copy
import functools

import pandapower as pp
import pytest

from hcopt.errors import InputError
from hcopt.readers import read_study

NAMES = ["Umspannwerk", "Süd", "Nord 2", "Щит", "Island"]
CABLE = {"length_km": 1.0, "r_ohm_per_km": 0.4, "x_ohm_per_km": 0.2, "c_nf_per_km": 0.0, "max_i_ka": 0.2}


def feeder():
    """Buses 0-1-2-3, line 3 as an open tie from 0 to 3, and bus 4 unfed. Loads of 1, 2 and 1 MW; one sgen."""
    return copy.deepcopy(_feeder())


@functools.cache
def _feeder():
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 5, 20.0, name=NAMES)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 2, 0], [1, 2, 3, 3], in_service=[True, True, True, False], **CABLE)
    pp.create_loads(net, [1, 2, 3, 4], [1.0, 2.0, 1.0, 0.25], q_mvar=0.1)
    pp.create_sgen(net, 2, 0.5)
    return net


def study(**settings):
    return read_study(feeder(), settings)


def refused(source=None, **settings):
    """The message with which the input is refused."""
    with pytest.raises(InputError) as caught:
        read_study(feeder() if source is None else source, settings)
    return str(caught.value)


def notes(read):
    return "\n".join(read.notes)


def saved(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def demand_mw(read, bus):
    periods = list(range(len(read.horizon)))
    return read.horizon.demand_mva(read.network, periods)[read.network.node_of_bus[bus]].real.tolist()


def contents(read):
    """All that a study says, in a form that compares with ==."""
    network, horizon = read.network, read.horizon
    return (
        (network.node_buses, network.sources, [(branch.name, branch.closed) for branch in network.branches]),
        (horizon.labels, horizon.step_hours, horizon.pv.tolist()),
        horizon.demand_mva(network, list(range(len(horizon)))).round(12).tolist(),
        (read.limits, read.tolerate_existing, read.sites, read.power_factor, read.switching, read.faults),
        (read.batteries, read.flexible, read.fleet.session_buses),
        [
            (stay.session, stay.energy_kwh, stay.max_energy_kwh, stay.periods.tolist(), stay.most_kwh.tolist())
            for stay in read.fleet.stays
        ],
    )


def pvgis(rows, rated_kwp=5.0):
    """An export in the layout of PVGIS, from (time in UTC, watts)."""
    head = (
        "Latitude (decimal degrees):\t48.1\r\nLongitude (decimal degrees):\t29.5\r\nElevation (m):\t100\r\n"
        "Radiation database:\tPVGIS-SARAH3\r\n\r\n\r\nSlope: 30 deg. \r\n"
        f"Nominal power of the PV system (c-Si) (kWp):\t{rated_kwp}\r\nSystem losses (%):\t14.0\r\ntime,P,G(i),Int\r\n"
    )
    body = "".join(f"{time:%Y%m%d:%H}10,{watts},1.0,0.0\r\n" for time, watts in rows)
    return f"{head}{body}\r\nP: PV system power (W)\r\nG(i): Irradiance (W/m2)\r\n\r\nPVGIS (c) EU, 2001-2024"


def pvwatts(rows):
    """An export of a 4 kW plant in the layout of PVWatts, from (local standard time, watts)."""
    head = (
        'PVWatts: Hourly PV Performance Data,,,,\nLocation:,"Lat, Lon: 40, -105",,,\nDC System Size (kW):,4,,,\n,,,,\n'
    )
    body = "".join(f"{time.month},{time.day},{time.hour},9999,{watts}\n" for time, watts in rows)
    return f"{head}Month,Day,Hour,DC Array Output (W),AC System Output (W)\n{body}Totals, , ,1,2\n"


MATPOWER_CASE = """function mpc = tiny
%% A case in kW and ohms; 100% synthetic
mpc.version = '2';
mpc.baseMVA = 30/3;
mpc.bus = [ %% in kW
    1   3   0    0    0  0  1  1  0  20  1  1.1  0.9;
    20  1   1000 300  0  0  1  1  0  40 / 2  1  1.1  0.9
    30  1   500  -100 0  0  1  1  0  sqrt(400)  1  1.1  0.9;
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];
mpc.branch = [
    1   20  0.8  0.4  0  5  0  0  0  0  1  -360  360;
    20, 30, 1.2, 0.6, 0, 0, 0, 0, 0, 0, 1, -360, 360;
    1   30  2.0  1.0  0  0  0  0  0  0  0  -360  360;
];
mpc.bus_name = {'Grid'; 'O''Hara; 5%'; 'End'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
%{
mpc.bus(:, PD) = 0;
%}
"""
