"""Covariances, intervals, tests, pooling and the bootstrap, for any set of estimates."""
