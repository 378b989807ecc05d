"""Proven upper bounds, and the certificate."""
