"""The best capacities, set points and restorations for given topologies. The screen and the proof share it."""
