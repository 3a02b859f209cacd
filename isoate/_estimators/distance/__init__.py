"""Matching on the distance between scores: nearest neighbours, a radius, and greedy pairs."""
