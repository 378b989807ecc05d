"""Teaching the learned ranker: labels for exchanges and for switches, and the fits, which need torch."""
