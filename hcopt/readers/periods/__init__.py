"""The periods of a study: its timeline, its profiles, and series matched to them."""
