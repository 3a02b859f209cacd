"""Model calibration: the last step of every default estimate.

1. `search` selects nonlinear terms and interactions: singly (`stepwise`) and jointly (`groups`).
2. `regression` fits the outcome on them.
3. `model` clips the fitted values, and `tilt` reweights each arm to balance them.
4. `influence` gives the variance of the weighted means.

`terms` defines the candidate terms, and `tuning` holds the constants.
"""
