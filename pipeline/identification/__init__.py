"""Fit a model to measured responses.

`model_fit.fit_model` does it all. `units` checks and weights the measurements, `orders` tries models of rising order
with `least_squares` and chooses one, and `sections` is the form of that model. `fit_errors` and `unseen_data` tell
how good it is.
"""
