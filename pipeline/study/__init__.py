"""A study as its user states it, and the schema of a study file."""
