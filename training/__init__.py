"""Makes the shipped model: `python -m training`."""
