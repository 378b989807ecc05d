"""Makes the shipped weights: `python -m training` for switches, and `python -m training.ranker` for exchanges."""
