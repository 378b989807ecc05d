"""A draw gives each site a weight. The site has that times the draw's scale, up to its cap."""

import numpy as np

from hcopt.numerics.arrays import Floats

AT_CAPS = "none: every site is at its cap"


def draw_weights(caps_mw: Floats, count: int, seed: int) -> Floats:
    """Shape (draws, sites)."""
    return np.random.default_rng(seed).random((count, len(caps_mw))) * np.where(np.isinf(caps_mw), 1.0, caps_mw)


def scale_at_caps(caps_mw: Floats, weights: Floats) -> Floats:
    return np.divide(caps_mw, weights, out=np.zeros_like(weights), where=weights > 0).max(axis=1)


def sizes_mw(caps_mw: Floats, weights: Floats, scale: Floats) -> Floats:
    return np.minimum(np.multiply(scale[:, None], weights, out=np.zeros_like(weights), where=weights > 0), caps_mw)
