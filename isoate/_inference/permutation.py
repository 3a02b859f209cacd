"""Permute the treatment, refit, and invert the test of a constant effect (Fisher 1935)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np
import pandas as pd

from isoate._data.sample import Units
from isoate._inference.units import strata_of_whole_units
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import silenced
from isoate._util.options import DRAWS, stream
from isoate._util.parallel import parallel_map, progress_bar
from isoate.exceptions import DataError, OverlapError

_TIED = 1 - 1e-9  # a mirror image of the assignment gives its statistic but for rounding
_REACHES = 2.0 ** np.arange(-6, 24, 0.25)  # in standard errors; beyond the last, there is no limit
_HALVINGS = 30
# The treatment's mean square within clusters, over that within strata, is 1 if rows are assigned.
# If clusters are, it is about four times the share of rows that differ from their cluster.
_WHOLE = 0.2  # 5% of such rows
_MIXED = 0.5


@dataclass(frozen=True)
class Experiment:
    """Each assigned unit's treatment, as a code, and its stratum.

    ``refit`` takes other ``treatments``. It returns their estimated effects on the outcome and on
    the real treatment, with the covariance of the two. ``words`` say what is permuted and assumed.
    """

    treatments: Ints
    strata: Ints
    refit: Callable[[Ints], tuple[Floats, Floats]]
    n_rows: int
    words: str

    def every_assignment(self, most: int) -> list[Ints] | None:
        """List the permutations within strata; None if there are over ``most``."""
        members = list(pd.Series(self.strata).groupby(self.strata).indices.values())
        by_stratum = []
        count = 1
        for own in members:
            treatments = self.treatments[own]
            if len(own) > most and np.ptp(treatments):
                return None
            by_stratum.append(list(islice(_arrangements(treatments), most // count + 1)))
            count *= len(by_stratum[-1])
            if count > most:
                return None
        back = np.concatenate(members).argsort()
        return [np.concatenate(each)[back] for each in product(*by_stratum)]

    def permuted(self, rng: np.random.Generator) -> Ints:
        """Shuffle the treatments within strata."""
        found = np.empty_like(self.treatments)
        shuffled = np.lexsort((rng.random(len(found)), self.strata))
        found[self.strata.argsort(kind="stable")] = self.treatments[shuffled]
        return found


def _arrangements(treatments: Ints) -> Iterator[Ints]:
    """Yield each distinct order of some codes."""
    is_first = treatments == treatments[0]
    if is_first.all():
        yield treatments
        return
    for places in combinations(range(len(treatments)), int(np.sum(~is_first))):
        for others in _arrangements(treatments[~is_first]):
            found = np.full_like(treatments, treatments[0])
            found[list(places)] = others
            yield found


@dataclass(frozen=True)
class Refits:
    """The ``effects`` and ``covariances`` of each assignment. The real one comes first."""

    effects: Floats
    covariances: Floats
    is_complete: bool
    n_failed: int

    def statistics(self, null: float) -> Floats:
        """Return each assignment's t, on the outcome less ``null`` times the real treatment."""
        weights = np.array([1.0, -null])
        errors = np.sqrt((self.covariances @ weights @ weights).clip(0))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = self.effects @ weights / errors
        return np.where(self.effects @ weights == 0, 0.0, statistics)

    def p_value(self, null: float) -> float:
        """Return the share of assignments whose t is as far from zero as the real one's."""
        sizes = np.abs(self.statistics(null))
        return float(np.mean(sizes >= _TIED * sizes[0]))

    def limit(self, alpha: float, side: int) -> float:
        """Return the furthest constant effect, below (-1) or above (1), that is not rejected."""
        estimate = float(self.effects[0, 0])
        scale = np.sqrt(self.covariances[:, 0, 0].mean()) or 1.0
        nulls = np.append(estimate, estimate + side * scale * _REACHES)
        last = max([0, *(at for at, null in enumerate(nulls) if self.p_value(null) > alpha)])
        if last == len(_REACHES):
            return side * np.inf
        inside, outside = nulls[last : last + 2]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if self.p_value(middle) > alpha:
                inside = middle
            else:
                outside = middle
        return float(inside)


@dataclass(frozen=True)
class _Refitter:
    """Computes any draw from its number alone. Draw 0 is the real assignment."""

    experiment: Experiment
    others: list[Ints] | None
    seed: int

    def __call__(self, draw: int) -> tuple[Floats, Floats] | None:
        treatments = self.experiment.treatments
        if draw and self.others is not None:
            treatments = self.others[draw - 1]
        elif draw:
            treatments = self.experiment.permuted(stream(self.seed, DRAWS, draw))
        try:
            with silenced():
                return self.experiment.refit(treatments)
        except (OverlapError, DataError):
            if not draw:
                raise
            return None


def refitted(
    experiment: Experiment, n_draws: int, seed: int, n_jobs: int | None, progress: bool | None
) -> Refits:
    """Refit under every other assignment, or under ``n_draws`` of them if there are more."""
    others = experiment.every_assignment(n_draws + 1)
    if others is not None:
        others = [each for each in others if (each != experiment.treatments).any()]
        if not others:
            raise DataError("Some stratum must hold units of both arms to permute; none does.")
    count = 1 + (n_draws if others is None else len(others))
    task = _Refitter(experiment, others, seed)
    with (
        progress_bar(count, "Permutations", progress) as advance,
        closing(parallel_map(task, count, experiment.n_rows, n_jobs, advance)) as results,
    ):
        found = [each for each in results if each is not None]
    effects, covariances = map(np.array, zip(*found, strict=True))
    return Refits(effects, covariances, others is not None, count - len(found))


def assigned_units(
    treatments: Ints, units: Units, strata: list[Ints]
) -> tuple[Ints, Ints, list[Ints]]:
    """Return each row's assigned unit, each unit's treatment, and the strata to permute within.

    Clusters were assigned if their rows agree, with few exceptions. Rows were assigned, within
    clusters, if they differ there about as they do anywhere. Nothing else can be told.
    """
    rows = np.arange(len(treatments))
    ways = [
        np.unique(way.of_row, return_inverse=True)[1]
        for way in units.ways
        if way.of_row is not None
    ]
    if not ways:
        return rows, treatments, strata
    whole = [way for way in ways if _was_assigned(treatments, way, strata)]
    # If classes and their schools both agree, the schools were assigned.
    whole = [way for way in whole if all(_cells_of([way, x]).max() == x.max() for x in whole)]
    if whole:
        majority = pd.crosstab(whole[0], treatments).idxmax(axis=1).to_numpy()
        return whole[0], majority, [strata_of_whole_units(each, whole[0]) for each in strata]
    if _spread(treatments, [*strata, *ways]) > _MIXED * _spread(treatments, strata):
        # Clusters of one row change places with each other, or they could not move at all.
        blocks = [np.where(np.bincount(way)[way] > 1, way, -1) for way in ways]
        return rows, treatments, [*strata, *blocks]
    raise DataError(
        "A permutation test must assign what the study did, and these data cannot say what that "
        "was: the clusters of groups neither have one treatment each, nor mix the treatments "
        "freely. If clusters were assigned, pass just those as groups=, and what each was assigned "
        "as the treatment. If rows were assigned within clusters, pass those as exact=."
    )


def _cells_of(groupings: Sequence[Ints]) -> Ints:
    """Number the combinations of some groupings of the same rows."""
    return np.unique(groupings, axis=1, return_inverse=True)[1].ravel()


def _was_assigned(treatments: Ints, clusters: Ints, strata: list[Ints]) -> bool:
    """Tell whether each cluster has one treatment, but for a few rows of a clear minority."""
    counts = pd.crosstab(clusters, treatments).to_numpy()
    shares = counts.max(axis=1) / counts.sum(axis=1)
    if shares.min() == 1:
        return True
    within = _spread(treatments, [*strata, clusters])
    return bool(shares.min() > 2 / 3 and within < _WHOLE * _spread(treatments, strata))


def _spread(treatments: Ints, groupings: list[Ints]) -> float:
    """Return the treatments' mean square within cells, as an analysis of variance has it.

    Within clusters over that within strata, it is one less the intraclass correlation.
    """
    counts = pd.crosstab(_cells_of([np.zeros_like(treatments), *groupings]), treatments).to_numpy()
    sizes = counts.sum(axis=1)
    return float(np.sum(sizes - (counts**2).sum(axis=1) / sizes) / max(np.sum(sizes - 1), 1))


def strata_of_units(unit_of_row: Ints, strata: list[Ints]) -> Ints:
    """Number each unit's stratum, from any groupings of the rows."""
    first = np.unique(unit_of_row, return_index=True)[1]
    return _cells_of([np.zeros_like(unit_of_row), *strata])[first]


def stray_words(treatments: Ints, assigned: Ints, noun: str) -> str:
    """Say how the test counts those whose treatment is not the one assigned to their cluster."""
    count = np.count_nonzero(treatments != assigned)
    text = (
        f" Each {noun} counts as its cluster was assigned, though {count:,} had another treatment."
    )
    return text if count else ""
