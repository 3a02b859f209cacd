"""Numerical derivatives, against which influence values and gradients are tested."""

import numpy as np


def slope(function, at, direction, step=1e-5):
    """Return the central difference along one direction."""
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def jacobian(function, at):
    """Return the derivatives by each element of ``at``, on the last axis."""
    return np.stack([slope(function, at, each) for each in np.eye(len(at))], axis=-1)
