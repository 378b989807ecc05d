import pytest

import hcopt
from hcopt.numerics.rounding import rounded_up


@pytest.mark.parametrize(
    ("bound_mw", "decimals", "text"),
    [(3.86211, 4, "3.8622"), (3.86219, 4, "3.8622"), (0.07, 4, "0.0700"), (9.9991, 3, "10.000"), (0.0, 4, "0.0000")],
)
def test_a_bound_is_rounded_upwards(bound_mw, decimals, text):
    assert rounded_up(bound_mw, decimals) == text


def test_a_bench_shows_no_bound_below_the_proven_one(tmp_path):
    bench = hcopt.Bench((hcopt.BenchRun("ring", "certify", 0, 4.0, 5.00001, 0.25, 1.0, 300.0, "", ()),), 10)
    bench.save(tmp_path)
    assert bench.table().count("5.0001") == 2
    assert "the bound is 5.0001 MW" in (tmp_path / "bench.html").read_text(encoding="utf-8")
