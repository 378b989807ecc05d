"""Studies of the test feeder from a file, which is converted only once."""

import functools
import tempfile
from pathlib import Path

import cases
import pandapower as pp

from hcopt.readers import read_study

FOLDER = tempfile.TemporaryDirectory(prefix="hcopt-feeder-")


@functools.cache
def _feeder_file():
    path = Path(FOLDER.name) / "feeder.json"
    pp.to_json(cases.feeder(), str(path))
    return path


def study(**settings):
    return read_study(_feeder_file(), settings)


def refused(**settings):
    return cases.refused(_feeder_file(), **settings)
