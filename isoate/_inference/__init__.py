"""Influence terms, covariances, the bootstrap, seeds and the parallel map."""
