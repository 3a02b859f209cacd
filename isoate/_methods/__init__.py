"""Each method of weighting, as the questions see it: weights, means and checks."""
