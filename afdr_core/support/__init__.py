"""What all the rest relies on: input checks, limits, compilation and progress."""
