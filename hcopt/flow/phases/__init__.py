"""The power flow of a feeder, phase by phase. `model` is all that the rest of hcopt needs of it."""
