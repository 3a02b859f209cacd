"""A treatment with more than two levels."""
