import json

import pytest
from studies import hand_study, lossless_net

import hcopt
from hcopt.cli import main
from hcopt.readers import write_study


def study():
    """As built it takes 1 MW; through the tie, 5."""
    net = lossless_net([(0, 1, 1), (0, 2, 50)], ties=[(1, 2, 5)])
    return hand_study(net, [1.0], {1: 9.0}, switching={"mode": "static", "branches": "lines"})


def plan_of(mw):
    return {"format": 1, "total_mw": mw, "upper_bound_mw": mw, "pv_mw": {"1": mw}, "periods": [{"open": ["line 2"]}]}


def test_only_plans_that_hold_are_scored_and_only_our_bounds_count():
    def raises(study, time_limit_s, seed):
        raise ZeroDivisionError("oops")

    half = plan_of(0.5)
    result = hcopt.bench(
        {"ring": study()},
        methods=("enumeration", "certify"),
        heuristics={"timid": lambda study, time_limit_s, seed: half, "raises": raises},
        plans={"greedy": {"ring": plan_of(2.0)}},
        seeds=1,
    )
    runs = {run.method: run for run in result.runs}
    assert runs["enumeration"].total_mw == pytest.approx(5, rel=1e-3)
    assert runs["timid"].gap == pytest.approx(9, rel=3e-3)
    assert runs["timid"].peak_memory_mb > 10
    assert (runs["greedy"].total_mw, runs["raises"].failure) == (None, "ZeroDivisionError: oops")
    assert "greedy: the plan does not hold" in result.table()


def test_the_command_takes_a_function_from_a_file_and_writes_json_and_a_plot(tmp_path, capsys):
    write_study(study(), tmp_path / "ring.toml")
    (tmp_path / "mine.py").write_text(f"def guess(study, time_limit_s, seed):\n    return {plan_of(0.75)!r}\n")
    options = ["--methods", "--heuristic", f"{tmp_path / 'mine.py'}:guess", "--seeds", "1", "--out", str(tmp_path)]
    assert main(["bench", str(tmp_path / "ring.toml"), *options]) == 0
    assert "0.7500" in capsys.readouterr().out
    saved = json.loads((tmp_path / "bench.json").read_text())
    assert (saved["format"], saved["runs"][0]["total_mw"], saved["runs"][0]["gap"]) == (1, 0.75, None)
    assert "Gap to the proven bound" in (tmp_path / "bench.html").read_text()


def test_unknown_names_are_refused_before_any_run():
    with pytest.raises(hcopt.InputError, match=r"(?s)'magic' is none of.*'other' is none of the studies"):
        hcopt.bench({"ring": study()}, methods=["magic"], plans={"mine": {"other": plan_of(1)}})
