"""Charging sessions, from their table to their stays in the periods."""
