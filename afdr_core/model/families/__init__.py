"""Families of uncertainties Δ. Every probability that a study reports is relative to one of these."""
