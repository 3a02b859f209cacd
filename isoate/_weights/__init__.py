"""From a sample to weights for a target population. Only the search sees an outcome."""
