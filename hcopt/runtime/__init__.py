"""What a run needs of its machine: time limits, Ctrl-C and safe writing."""
