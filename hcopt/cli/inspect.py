"""`hcopt inspect`."""

import argparse
import dataclasses
import sys

import hcopt
from hcopt.cli.arguments import add_json
from hcopt.cli.output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", help="a network file, pandapower:NAME, simbench:CODE, or a study")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    found = hcopt.inspect(arguments.network)
    sys.set_int_max_str_digits(0)  # the count is exact, however long
    if arguments.json:
        print_json(dataclasses.asdict(found))
        return 0
    print(f"buses       {found.buses}, of which {found.fed_buses} are fed")
    print(f"topologies  {found.topologies:,}, over {found.switchable_branches} switchable branches")
    print(f"net load    {found.load_mw:.3f} MW")
    if found.losses_kw is None:
        print("power flow  no solution")
    else:
        print(f"losses      {found.losses_kw:.3f} kW")
        print(f"voltage     {found.vm_min_pu:.6f} to {found.vm_max_pu:.6f} p.u.")
    for note in found.notes:
        print(f"note: {note}")
    return 0
