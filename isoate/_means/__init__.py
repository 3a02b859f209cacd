"""From a match and an outcome to estimates and their influence values."""
