"""Teaching the learned ranker: exchanges labelled by the exact evaluation, and the fit, which needs torch."""
