"""Families of uncertainties Δ, one to a file. Every probability that a study reports is relative to one of these."""
