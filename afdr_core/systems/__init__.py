"""Linear systems outside the proofs: taking them in, describing their faults, and their responses."""
