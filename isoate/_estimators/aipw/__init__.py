"""Augmented inverse probability weighting, parametric or cross-fitted."""
