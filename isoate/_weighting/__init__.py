"""From a sample to one set of weights: the paper's match, its calibration, and their checks."""
