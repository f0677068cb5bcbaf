"""Searches over the design (tuning) and over the uncertainty (the worst case)."""
