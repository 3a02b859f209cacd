"""Designs with a known effect, a Monte Carlo runner, and the paper's tables."""

from isoate.simulation._design import Design
from isoate.simulation._designs import DESIGNS
from isoate.simulation._paper import published_tables, replicate
from isoate.simulation._runner import MonteCarloResults, monte_carlo

__all__ = ["DESIGNS", "Design", "MonteCarloResults", "monte_carlo", "published_tables", "replicate"]
