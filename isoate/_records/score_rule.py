"""The rule that gives a new row its score, and the design matrices that a score is fitted on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from isoate._calibration.terms import Term, term_columns
from isoate._data.sample import DesignMatrix, Sample, find_basis
from isoate._data.variables import ExactStrata, Variables
from isoate._matching.blocks import rows_by_stratum
from isoate._paper.blocks import Blocks
from isoate._paper.index import TIE_TOLERANCE
from isoate._util.arrays import Floats, Ints

_ABSORBED_ABOVE = 50  # so few dummies cost little, and let a search find terms by stratum


LINKS: dict[str, Callable[[Floats], Floats]] = {"logit": special.expit, "probit": special.ndtr}


@dataclass(frozen=True)
class ScoreRule:
    """A fitted score: a link function or a step function of ``intercept + slopes @ (x - center)``.

    A step function gives the ``levels`` of the first step, in the row's exact stratum, whose upper
    edge is at or above the index. With exact strata, x is the design's columns followed by the
    strata's dummies, of which only the ``kept`` are used. Files of formats 2 and 3 may have
    selected ``terms`` between the two.
    """

    center: Floats
    slopes: Floats
    intercept: float = 0.0
    link: str | None = None
    edges: Floats | None = None
    levels: Floats | None = None
    strata: Ints | None = None
    terms: tuple[Term, ...] = ()
    kept: Ints | None = None

    def __call__(self, columns: Floats, variables: Variables, exact: ExactStrata | None) -> Floats:
        """Return the scores of complete rows."""
        if self.kept is not None:
            has_dummies = (self.kept >= len(columns) + len(self.terms)).any()
            columns = _wider_columns(columns, self.terms, variables, exact if has_dummies else None)
            columns = columns[self.kept]
        index = self.slopes @ (columns - self.center[:, None]) + self.intercept
        if self.edges is None or self.levels is None:
            return LINKS[str(self.link)](index)
        if exact is None:
            return self.levels[step_of(self.edges, index)]
        scores = np.empty(len(index))
        assert self.strata is not None
        for stratum, rows in rows_by_stratum(exact.of_row):
            steps = slice(*self.strata.searchsorted([stratum, stratum + 1]))
            scores[rows] = self.levels[steps][step_of(self.edges[steps], index[rows])]
        return scores

    def index_values(self, centred: Floats) -> Floats:
        """Convert ``slopes @ (x - center)`` to ``slopes @ x / length``, which users see."""
        return (centred + self.slopes @ self.center) / self.length

    @property
    def length(self) -> float:
        """The length of the slopes; 1 if there is no index."""
        return float(np.linalg.norm(self.slopes)) or 1.0


def step_of(edges: Floats, values: Floats) -> Ints:
    """Return the position of the first edge at or above each value, or else of the last edge."""
    return edges[:-1].searchsorted(values)


def step_rule(design: DesignMatrix, blocks: Blocks, levels: Floats) -> ScoreRule:
    """Express blocks along an index in the design's own units."""
    index = blocks.index
    assert index is not None
    if len(design.names) == 1 and not design.absorbs_strata:
        center = np.zeros(1)
        slopes = index.direction
        edges = blocks.tops
    else:
        center = design.basis.center
        slopes = index.direction @ design.basis.transform
        edges = blocks.tops + (index.offset + TIE_TOLERANCE / 2)
    return ScoreRule(center, slopes, edges=edges, levels=levels, strata=blocks.strata)


def isotonic_design(sample: Sample) -> tuple[DesignMatrix, Ints | None]:
    """Return `design_with_dummies`, or with many strata a design that absorbs them instead."""
    if sample.exact is None or len(sample.exact) <= _ABSORBED_ABOVE:
        return design_with_dummies(sample)
    return replace(sample.design, absorbs_strata=True), None


def design_with_dummies(sample: Sample) -> tuple[DesignMatrix, Ints | None]:
    """Add any exact strata to the design. Return it, and the columns kept."""
    if sample.exact is None:
        return sample.design, None
    columns = _wider_columns(sample.design.columns, (), sample.variables, sample.exact)
    names = [*sample.design.names, *sample.exact.names[1:]]
    kept, basis = find_basis(columns)
    return DesignMatrix(columns[kept], tuple(names[each] for each in kept), basis), np.array(kept)


def with_columns(design: DesignMatrix, name: str, added: Floats) -> DesignMatrix:
    """Add some columns under one name, such as those that stand in for absorbed strata."""
    columns = np.vstack([design.columns, added[np.ptp(added, axis=1) > 1e-9]])
    kept, basis = find_basis(columns)
    names = [*design.names, *[name] * len(added)]
    return DesignMatrix(columns[kept], tuple(names[at] for at in kept), basis)


def score_design(sample: Sample) -> DesignMatrix:
    """Return a score that the user brought as the one column of an index."""
    assert sample.score is not None
    return DesignMatrix(sample.score[None], ("score",), find_basis(sample.score[None])[1])


def _wider_columns(
    columns: Floats, terms: Sequence[Term], variables: Variables, exact: ExactStrata | None
) -> Floats:
    parts = [columns, *([term_columns(terms, variables)] if terms else [])]
    return np.vstack(parts + ([exact.dummies()[1:]] if exact else []))
