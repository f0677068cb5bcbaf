"""The public fronts, which put the layers below together: `Study`, `run` and `Results`."""
