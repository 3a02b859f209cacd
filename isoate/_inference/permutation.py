"""Deal the treatment again, refit, and invert the test of a constant effect (Fisher 1935)."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np
import pandas as pd

from isoate._inference.units import strata_of_whole_units
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import silenced
from isoate._util.options import DRAWS, stream
from isoate._util.parallel import parallel_map, progress_bar
from isoate.exceptions import DataError, OverlapError

_TIED = 1 - 1e-9  # a mirror image of the assignment gives its statistic but for rounding
_REACHES = 2.0 ** np.arange(-6, 24, 0.25)  # in standard errors; beyond the last, there is no limit
_HALVINGS = 30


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
        """List the ways to deal the treatments within strata; None if there are over ``most``."""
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

    def dealt(self, rng: np.random.Generator) -> Ints:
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
            treatments = self.experiment.dealt(stream(self.seed, DRAWS, draw))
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
    treatments: Ints, clusters: Ints | None, strata: list[Ints]
) -> tuple[Ints, Ints, Ints]:
    """Return each row's assigned unit, and each unit's treatment and stratum.

    Clusters were assigned whole if each has one treatment. Otherwise rows were, within clusters.
    """
    of_row = np.arange(len(treatments))
    if clusters is not None and _is_constant_within(treatments, clusters):
        of_row = np.unique(clusters, return_inverse=True)[1]
        strata = [strata_of_whole_units(each, of_row) for each in strata]
    elif clusters is not None:
        strata = [*strata, clusters]
    first = np.unique(of_row, return_index=True)[1]
    codes = np.array([np.zeros_like(of_row), *strata])[:, first]
    return of_row, treatments[first], np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _is_constant_within(values: Ints, groups: Ints) -> bool:
    some_value = np.zeros(groups.max() + 1, dtype=values.dtype)
    some_value[groups] = values
    return bool((some_value[groups] == values).all())
