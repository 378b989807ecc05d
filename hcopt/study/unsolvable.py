"""What to tell a user whose network has no power flow solution as built, even with no fault."""

import numpy as np

from hcopt.errors import InputError, refusal
from hcopt.study.study import Study


def unsolvable_period(study: Study, period: int) -> InputError:
    when = f"in period {period}, at {study.horizon.labels[period]}"
    message = f"as built, {when}, the power flow has no solution even with no fault. {load_words(study, period)}."
    return refusal(study.name, "network", message)


def load_words(study: Study, period: int) -> str:
    horizon, injections = study.horizon, study.network.injections
    drawn_mva = horizon.factors[period, horizon.injection_column] * injections.demand_mva
    load_mva, generation_mw = drawn_mva[drawn_mva.real >= 0].sum(), -drawn_mva.real.clip(max=0).sum()
    cells = study.fleet.cells
    charging_mw = cells["uncontrolled_kwh"][cells["period"] == period].sum() / horizon.step_hours / 1000
    totals = [f"The total load then is {load_mva.real:,.6g} MW and {load_mva.imag:,.6g} Mvar"]
    totals += [f"vehicles draw {charging_mw:,.6g} MW"] if charging_mw else []
    totals += [f"existing generation is {generation_mw:,.6g} MW"] if generation_mw else []
    if np.abs(drawn_mva).any():
        totals += [f"the largest element is {injections.names[np.abs(drawn_mva).argmax()]}"]
    return f"{'; '.join(totals)}. The usual cause is kW read as MW, in the network or in a profile"
