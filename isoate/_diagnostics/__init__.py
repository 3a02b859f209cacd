"""The checks on each fit, balance, overlap, block tables and plots."""
