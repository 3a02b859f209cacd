"""Whole analyses: match, estimate, check and resample, for one question or for many."""
