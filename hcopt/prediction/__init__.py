"""Whole topologies, predicted from the study alone."""
