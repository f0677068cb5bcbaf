"""Measurements of speed and of the searches. docs/performance.md has the commands and the results."""
