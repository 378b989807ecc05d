"""The `hcopt` command. Each subcommand is a module with `add_arguments`, and a `run` that gives the exit code."""

import argparse
import atexit
import errno
import gc
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import hcopt
from hcopt.cli import (
    batch,
    bench,
    capacity_map,
    certify,
    compare,
    fine_tune,
    init,
    inspect,
    report,
    sample,
    screen,
    verify,
)
from hcopt.cli.shell import discard_output, escape_what_cannot_be_encoded, is_closed_pipe

_COMMANDS = {
    "init": (init, "write a commented study for a network, with the defaults filled in"),
    "inspect": (inspect, "count a network's topologies, and solve it as built"),
    "screen": (screen, "find a good plan, fast"),
    "certify": (certify, "find a plan, and prove how far it is from the best possible"),
    "compare": (compare, "screen with and without faults, switching and flexibility"),
    "map": (capacity_map, "each bus's capacity by itself, and what binds it"),
    "sample": (sample, "the spread of the capacity when nobody chooses the sites"),
    "verify": (verify, "replay any plan through pandapower or OpenDSS, and list what it breaks"),
    "report": (report, "write one self-contained page about a plan"),
    "batch": (batch, "screen many studies on a Dask cluster; a second run resumes"),
    "bench": (bench, "set methods against one another and against the proven bound"),
    "fine-tune": (fine_tune, "teach the learned ranker your own network"),
}
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0: an answer. 1: no plan, or one that does not hold. 2: bad input."""
    escape_what_cannot_be_encoded()
    parser = argparse.ArgumentParser(prog="hcopt", description=hcopt.__doc__)
    parser.add_argument("--version", action="version", version=f"hcopt {hcopt.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(command := commands.add_parser(name, help=summary, description=summary))
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv, argparse.Namespace(started_s=time.monotonic()))
    (warnings := logging.StreamHandler()).setLevel(logging.WARNING)  # Dask's loggers let all their chatter through
    logging.basicConfig(format="%(message)s", handlers=[warnings])
    exit_code = 0
    try:
        with _rare_collections():
            exit_code = int(arguments.run(arguments))
        print(end="", flush=True)  # so that a failure to write shows here, and not as Python exits
        return exit_code
    except hcopt.InputError as error:
        print(*(f"error: {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        return 2
    except hcopt.NoPlanError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted before there was an answer.", file=sys.stderr)
        return 130
    except OSError as error:
        if is_closed_pipe(error):  # the reader has had enough
            discard_output()
            return exit_code
        if error.errno != errno.ENOSPC:
            raise
        print(f"error: {error.filename or 'the output'}: cannot be written: {error.strerror}", file=sys.stderr)
        discard_output()
        return 2


@contextmanager
def _rare_collections() -> Iterator[None]:
    """The libraries make a million lasting objects as they are imported, which Python would search again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # nor need they be searched at exit
    try:
        yield
    finally:
        gc.set_threshold(*usual)
