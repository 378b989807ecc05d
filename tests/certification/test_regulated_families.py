"""With tap changers and volt-var too, the proof by families removes no true power flow."""

from collections import Counter

import numpy as np
import pytest
from regulated import RULES, features_with_transformers
from soundness import Audit, chained_study


@pytest.mark.parametrize(("rule", "seeds"), [("taps", 10), ("volt-var", 5), ("all", 5)])
def test_the_proof_admits_every_regulated_power_flow(rule, seeds):
    compared, band_edges = Counter(), set()
    for seed in range(seeds):
        audit = Audit(chained_study(seed, features_with_transformers(seed), add_rules=RULES[rule]), seed)
        for family in audit.some_families(2):
            audit.check_states(family)
            audit.check_search(family)
            audit.check_bound(family)
            band_edges |= set(audit.work.states.heads["band_edge"].tolist())
        compared.update(audit.compared)
    assert min(compared[kind] for kind in ("normal states", "fault states", "rows")) > 100
    assert compared["families bounded"] >= 3 and len(band_edges) == 1 + (rule != "volt-var")


@pytest.mark.parametrize("rule", ["taps", "volt-var"])
def test_a_proof_that_takes_a_slightly_other_set_point_or_curve_is_caught(rule):
    with pytest.raises(AssertionError, match=r"removes a true power flow|said to fail"):
        for seed in range(5):
            audit = Audit(chained_study(seed, features_with_transformers(seed), add_rules=RULES[rule]), seed)
            cases, own = audit.work.cases, audit.cases.grid.regulation
            taps, segments = np.copy(own.taps), np.copy(own.segments)
            taps["held"] += 4e-5
            segments["mvar_per_mw"] += 0.01
            grid = cases.grid._replace(regulation=own._replace(taps=taps, segments=segments))
            audit.work = audit.work._replace(cases=cases._replace(grid=grid))
            audit.check_search(audit.some_families(1)[0])
