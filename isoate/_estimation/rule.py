"""A fitted score as a function of the design columns, for new rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from isoate._data.sample import Design
from isoate._estimation.index import TIE_TOLERANCE, Index
from isoate._util.arrays import Floats, Ints

LINKS: dict[str, Callable[[Floats], Floats]] = {"logit": special.expit, "probit": special.ndtr}


@dataclass(frozen=True)
class ScoreRule:
    """A link, or steps, applied to ``intercept + slopes @ (x - center)``.

    A value takes the level of the first step whose upper edge is at or above it.
    """

    center: Floats
    slopes: Floats
    intercept: float = 0.0
    link: str | None = None
    edges: Floats | None = None
    levels: Floats | None = None

    def __call__(self, columns: Floats) -> Floats:
        """Return the scores, with NaN where a column is."""
        index = self.slopes @ (columns - self.center[:, None]) + self.intercept
        if self.edges is None or self.levels is None:
            return LINKS[str(self.link)](index)
        return np.where(np.isnan(index), np.nan, self.levels[step_of(self.edges, index)])

    @property
    def unit_slopes(self) -> Floats:
        """The slopes scaled to length 1; zero if there is no index."""
        return self.slopes / (np.linalg.norm(self.slopes) or 1.0)

    def index_values(self, index: Index) -> Floats:
        """Return ``unit_slopes @ x`` for the sample's rows, equal wherever they are tied."""
        values = index.cells.tied_index()
        values += index.offset + self.slopes @ self.center
        values /= np.linalg.norm(self.slopes) or 1.0
        return values


def step_of(edges: Floats, values: Floats) -> Ints:
    """Find the first edge at or above each value; beyond the last, the last."""
    return edges[:-1].searchsorted(values)


def step_rule(design: Design, index: Index, borders: Ints, levels: Floats) -> ScoreRule:
    """Express runs of an index's cells in the design's own units."""
    edges = index.cells.highest(borders)
    if len(design.names) == 1:
        return ScoreRule(np.zeros(1), index.direction, edges=edges, levels=levels)
    slopes = index.direction @ design.basis.transform
    edges = edges + (index.offset + TIE_TOLERANCE / 2)
    return ScoreRule(design.basis.center, slopes, edges=edges, levels=levels)
