"""Maps, samples and plans of a three-phase feeder."""
