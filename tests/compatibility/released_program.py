"""What a user of release 4c18288 could run. It needs a copy of `saved/` as its folder, and writes into `out/`.

`record_release.py` ran it on that release, and `test_release.py` runs it on today's code.
"""

import contextlib
import io
import shlex
from pathlib import Path

import pandapower as pp
import pandas as pd

import hcopt
from hcopt.cli import main
from hcopt.readers import read_study, write_study

STUDIES = "day", "metered", "constant", "inline", "matpower"
SEARCH = "--time-limit 600 --max-evaluations 30 --ranker learned --model out/own.safetensors --threads 1 --seed 1"

# By the name of the file under `out/printed/` that takes the command's output.
COMMANDS = {
    "init.txt": "init grid.json --out out/init.toml --overwrite",
    "inspect.json": "inspect grid.json --json",
    "fine-tune.json": "fine-tune example:ieee33-noon --out out/own.safetensors --model start.safetensors"
    " --max-evaluations 5 --time-limit 600 --seed 1 --json",
    **{f"{name}.txt": f"screen {name}.toml --out out/{name}.json --max-evaluations 30" for name in STUDIES},
    "screen.json": f"screen inline.toml {SEARCH} --json",
    "certify.json": f"certify inline.toml --out out/certified.json --gap 0.02 --write-model out/model.lp"
    f" {SEARCH} --json",
    "misocp.json": "certify matpower.toml --method misocp --solver scip --gap 0.1 --write-model out/model.mps --json",
    "cone.json": "certify matpower.toml --method relaxation --solver highs --ranker heuristic --json",
    "compare.json": f"compare day.toml --out out/compare {SEARCH} --json",
    "map.json": "map day.toml --out out/map.csv --out out/map.geojson --out out/map.html --threads 1 --json",
    "verify.json": "verify inline.toml out/inline.json --all --seed 1 --json",
    "report.txt": "report inline.toml out/certified.json --out out/report.html",
    "batch.json": "batch inline.toml --out out/batch --scheduler SCHEDULER --time-limit 600 --max-evaluations 30"
    " --ranker heuristic --seed 1 --json",
    # The plan is kept, so that no cluster has to start.
    "batch-again.json": "batch inline.toml --out out/batch --workers 1 --time-limit 600 --max-evaluations 30"
    " --ranker heuristic --seed 1 --json",
    "bench.json": "bench inline.toml --out out/bench --methods as-built --heuristic mine.py:guess --plans out/batch"
    " --time-limit 60 --seeds 1 --threads 1 --json",
}


def run_commands(scheduler):
    Path("out/printed").mkdir(parents=True)
    for file, command in COMMANDS.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main(shlex.split(command.replace("SCHEDULER", scheduler))) == 0, command
        Path("out/printed", file).write_text(printed.getvalue(), encoding="utf-8")


def run_functions():
    """The arguments and methods that no command uses. It follows `run_commands`."""
    sites = pd.DataFrame({"bus": [2, 4], "max_mw": [9.0, 9.0]})
    study = hcopt.load_study(source=pp.from_json("grid.json"), settings={"pv": {"sites": sites}})
    assert isinstance(study, hcopt.Study) and len(study.network.net.bus) == 6 and study.notes
    write_study(study=read_study(source="inline.toml", settings={"pv": {"sites": sites}}), path="out/written.toml")

    plan = hcopt.screen(study=study, max_evaluations=30)
    assert isinstance(plan, hcopt.Plan) and plan.total_mw == sum(plan.pv_mw.values()) and plan.periods[0].open
    assert f"{plan.total_mw:.4f} MW" in hcopt.describe(study=study, plan=plan)
    found = hcopt.verify(study=study, plan=plan.to_dict())
    assert isinstance(found, hcopt.Verification) and found.holds and found.complete
    too_large = hcopt.Plan(pv_mw={2: 50.0}, periods=plan.periods)
    assert isinstance(hcopt.verify(study, too_large).broken[0], hcopt.Breach)

    fault, tie = next(iter(plan.periods[0].restorations.items()))
    net = hcopt.apply_plan(study=study, plan=plan, period="12:00", fault=fault)
    assert not net.line.in_service[int(fault.split()[1])] and net.line.in_service[int(tie.split()[1])]

    each_bus = hcopt.capacity_map(study=study)
    assert isinstance(each_bus, hcopt.CapacityMap) and isinstance(each_bus.buses[2], hcopt.BusCapacity)
    assert each_bus.capacity_mw[2] == each_bus.buses[2].capacity_mw

    try:
        hcopt.load_study("inline.toml", {"limits": {"vm_max_pu": "high"}})
    except hcopt.InputError as error:
        assert [(each.file, each.field, bool(each.message)) for each in error.problems] == [
            ("inline.toml", "limits.vm_max_pu", True)
        ]
    else:
        raise AssertionError("bad input was accepted")
    try:
        hcopt.screen(hcopt.load_study("inline.toml", {"limits": {"vm_min_pu": 1.04, "existing_violations": "refuse"}}))
    except hcopt.NoPlanError as error:
        assert "low voltage" in str(error)
    else:
        raise AssertionError("a plan was found where none exists")
