"""`hcopt init`."""

import argparse

import hcopt
from hcopt.cli.shell import shell_word


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", help="a network file, an OpenDSS master file, pandapower:NAME or simbench:CODE")
    parser.add_argument("--out", metavar="STUDY.toml", default="study.toml", help="default: study.toml")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def run(arguments: argparse.Namespace) -> int:
    hcopt.init(arguments.network, arguments.out, overwrite=arguments.overwrite)
    print(f"Wrote {arguments.out}. Put your own limits, profiles and sites in it, then run:")
    print(f"  hcopt screen {shell_word(arguments.out)} --out plan.json")
    return 0
