"""Discarding topologies by proof."""

from hcopt.certification.discard.forest import Discarded, Forest

__all__ = ["Discarded", "Forest"]
