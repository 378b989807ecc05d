import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest
from feeders import feeder
from studies import assert_holds

import hcopt
from hcopt.cli import main
from hcopt.runtime.files import require_writable, write_atomically

NOON = "example:ieee33-noon"


def test_screen_writes_a_plan_and_tells_a_planner_what_it_means(tmp_path, capsys):
    out = tmp_path / "new" / "plan.json"
    assert main(["screen", NOON, "--max-evaluations", "100", "--out", str(out)]) == 0
    said, plan = capsys.readouterr().out, json.loads(out.read_text())
    assert f"{plan['total_mw']:.4f} MW of new PV" in said
    for words in (
        "As built it takes 3.858",
        "close:",
        "Limits that bind",
        "high voltage",
        "Load that goes dark",
        "no switch",
    ):
        assert words in said
    assert (plan["format"], plan["upper_bound_mw"], list(out.parent.iterdir())) == (1, None, [out])
    assert_holds(NOON, out)


def test_certify_prints_json_and_writes_the_model(tmp_path, capsys):
    assert main(["certify", f"{NOON}-fixed", "--json", "--write-model", str(tmp_path / "model.lp")]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert 3.8582 <= plan["upper_bound_mw"] <= 1.01 * plan["total_mw"]
    assert "bounds" in (tmp_path / "model.lp").read_text()


def test_compare_writes_each_plan_beside_its_study(tmp_path, capsys):
    assert main(["compare", NOON, "--max-evaluations", "20", "--out", str(tmp_path), "--json"]) == 0
    totals = json.loads(capsys.readouterr().out)["total_mw"]
    assert list(totals) == ["full", "no-faults", "no-switching", "no-flexibility"]
    for name, mw in totals.items():
        assert json.loads((tmp_path / f"{name}.json").read_text())["total_mw"] == mw
    assert hcopt.load_study(tmp_path / "no-switching.toml").switching.mode == "fixed"


def test_inspect_gives_the_published_figures(capsys):
    assert main(["inspect", "pandapower:case33bw", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["buses"], found["topologies"], found["vm_max_pu"]) == (33, 50_751, 1.0)
    assert (found["losses_kw"], found["vm_min_pu"]) == (
        pytest.approx(202.677, abs=1e-3),
        pytest.approx(0.913090, abs=1e-6),
    )


def test_inspect_still_tells_of_a_network_that_has_no_solution(tmp_path, capsys):
    net, path = feeder((0, 1, 1 + 0j, 9), loads={1: 800.0}), str(tmp_path / "kilowatts.json")
    net.load["q_mvar"] = 0.0
    pp.to_json(net, path)
    assert main(["inspect", path, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["buses"], found["topologies"], found["load_mw"], found["losses_kw"]) == (2, 1, 800, None)
    most_mw = net.bus.vn_kv[0] ** 2 / 4  # that one ohm can deliver
    assert 0.85 * most_mw < float(re.search(r"or ([\d.]+) MW", found["notes"][0])[1]) <= most_mw
    assert main(["inspect", path]) == 0
    assert "net load    800.000 MW\npower flow  no solution" in capsys.readouterr().out


def test_bad_input_gets_every_problem_and_keeps_the_old_plan(tmp_path, capsys):
    study, out = tmp_path / "study.toml", tmp_path / "plan.json"
    study.write_text('network = "pandapower:case33bw"\n[limits]\nvm_max = 1.05\n[pv]\nsites = { 99 = 1.0 }\n')
    out.write_text("old")
    assert main(["screen", str(study), "--out", str(out)]) == 2
    problems = capsys.readouterr().err.splitlines()
    assert [("vm_max" in line, "99" in line, "study.toml" in line) for line in problems] == [(1, 0, 1), (0, 1, 1)]
    assert out.read_text() == "old"


def test_no_plan_is_exit_1(tmp_path, capsys):
    study = tmp_path / "study.toml"
    study.write_text(
        'network = "pandapower:case33bw"\n[limits]\nexisting_violations = "refuse"\n[switching]\nmode = "fixed"\n'
    )
    assert main(["screen", str(study)]) == 1
    assert "low voltage at bus" in capsys.readouterr().err


def test_a_plan_that_could_not_be_saved_is_refused_before_the_work(tmp_path, capsys):
    assert main(["screen", NOON, "--out", str(tmp_path)]) == 2
    assert "it is a folder" in capsys.readouterr().err


@pytest.mark.parametrize("command", [["screen"], ["certify"], ["map"], ["fine-tune"], ["report", "plan.json"]])
@pytest.mark.parametrize("victim", ["grid.toml", "grid.json", "day.csv"])
def test_no_output_takes_the_place_of_an_input(command, victim, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder((0, 1, 1 + 1j, 9), loads={1: 0.1}), "grid.json")
    Path("day.csv").write_text("time,load,pv\n12:00,0.3,1\n")
    Path("grid.toml").write_text('network = "grid.json"\n[profiles]\nfile = "day.csv"\n')
    before = Path(victim).read_bytes()
    assert main([command[0], "grid.toml", *command[1:], "--out", victim]) == 2
    assert "is an input" in capsys.readouterr().err
    assert Path(victim).read_bytes() == before


def test_a_name_that_is_too_long_is_bad_input(capsys):
    assert main(["screen", NOON, "--out", "x" * 300]) == 2
    assert "cannot be written" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd and permission bits")
def test_a_private_file_stays_private_and_a_pipe_is_written_to(tmp_path):
    private, (reader, writer) = tmp_path / "plan.json", os.pipe()
    private.touch(0o600)
    for path in (private, f"/dev/fd/{writer}"):
        require_writable(path)
        write_atomically(path, "new")
    os.close(writer)
    with os.fdopen(reader) as pipe:
        assert (pipe.read(), private.read_text(), private.stat().st_mode & 0o777) == ("new", "new", 0o600)


@pytest.mark.parametrize(
    "option", [["--time-limit", "nan"], ["--threads", "0"], ["--max-evaluations", "1.5"], ["--seed", "-1"]]
)
def test_bad_options_are_exit_2(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["screen", NOON, *option])
    assert option[0] in capsys.readouterr().err


@pytest.mark.parametrize("function", ["screen", "certify"])
def test_ctrl_c_gives_the_best_plan_so_far(function):
    sent = []

    def press_ctrl_c(best_mw, _):
        if best_mw > 4 and not sent:
            sent.append(best_mw)
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        plan = getattr(hcopt, function)(NOON, time_limit_s=1e4, progress=press_ctrl_c)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert plan.details["search"]["interrupted"]
    assert plan.total_mw >= 0.999 * sent[0]
    assert_holds(NOON, plan)


def test_help_imports_no_numerical_library():
    code = "import sys, hcopt.cli; print({'numpy', 'numba', 'pandas', 'pyomo'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(hcopt, name).__name__ == name for name in hcopt.__all__)
