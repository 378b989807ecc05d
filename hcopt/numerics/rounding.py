"""Bounds as text."""


def rounded_up(bound_mw: float, decimals: int = 4) -> str:
    """Never below `bound_mw`, so that it is still a bound."""
    nearest = round(bound_mw, decimals)
    return f"{nearest if nearest >= bound_mw else nearest + 10**-decimals:.{decimals}f}"
