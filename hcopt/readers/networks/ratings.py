"""Which of a net's ratings are no true ones."""

from typing import Any

PLACEHOLDER_KA = 4.0  # no distribution line carries this
PLACEHOLDER_MVA = 2_000.0


def unrated_branches(net: Any) -> set[str]:
    """The lines and transformers whose rating is missing, or a placeholder."""
    rated = {
        "line": (net.line.max_i_ka > 0) & (net.line.max_i_ka < PLACEHOLDER_KA),
        "trafo": net.trafo.sn_mva < PLACEHOLDER_MVA,
        "trafo3w": (net.trafo3w[["sn_hv_mva", "sn_mv_mva", "sn_lv_mva"]] < PLACEHOLDER_MVA).all(axis=1),
    }
    return {f"{kind} {index}" for kind, rows in rated.items() for index in rows.index[~rows]}
