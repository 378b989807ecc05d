"""Makes the shipped ranker of exchanges: `python -m training.ranker`."""
