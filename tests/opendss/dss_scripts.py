"""A small feeder, and one engine that runs many scripts, both as hcopt reads them and as they stand."""

import os
from pathlib import Path

import pytest

from hcopt.opendss.engine import Engine
from hcopt.opendss.script import read_script

FEEDER = """\
Clear
New Circuit.mill basekv=12.47 bus1=head
New Loadshape.day npts=2 interval=12 mult=[0.5 1]
New Line.main bus1=head bus2=mid length=2 units=km
New Transformer.reg buses=[mid out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=124 ptratio=60
New Line.spur bus1=out bus2=end length=1 units=km
New Load.farm bus1=end kv=12.47 kw=900 pf=0.9
Set voltagebases=[12.47]
Calcvoltagebases
"""


def write(folder, text, name="master.dss"):
    path = Path(folder) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    with Engine(read_script(write(tmp_path_factory.mktemp("feeder"), FEEDER))) as started:
        yield started


def load(engine, master):
    engine.script = read_script(master)
    engine.reload()
    return engine.script


def ask(dss, *properties):
    answers = []
    for name in properties:
        dss.Text.Command(f"? {name}")
        answers.append(dss.Text.Result())
    return answers


def solved(dss):
    """Each node's voltage."""
    dss.Text.Command("solve tolerance=1e-10 maxiterations=100")
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))


def unguarded(dss, master, job=None):
    """What OpenDSS makes of a file as it stands: the job's result, or its error."""
    from opendssdirect import DSSException

    bare, home = dss.NewContext(), Path.cwd()
    os.chdir(master.parent)
    bare.Basic.AllowDOScmd(True)
    try:
        bare.Text.Command(f'compile "{master}"')
        return job and job(bare)
    except DSSException as error:
        return str(error)
    finally:
        bare.Basic.AllowDOScmd(False)
        bare.Basic.ClearAll()
        os.chdir(home)
