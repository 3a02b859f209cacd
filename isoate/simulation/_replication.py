"""Simulate one cell of the paper's tables."""

import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from isoate._data.build import build_sample
from isoate._data.inputs import DataOptions, from_arrays
from isoate._data.sample import EstimationData
from isoate._estimators.distance.matches import matching_estimate
from isoate._inference.bootstrap import resample
from isoate._inference.options import QUIET
from isoate._inference.statistic import Refit, Stack, Statistic
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._paper.blocks import floor_power
from isoate._util.arrays import Floats
from isoate._util.options import SAMPLES, resolve_seed, stream
from isoate._util.parallel import parallel_map
from isoate.exceptions import OverlapError
from isoate.simulation._designs import DESIGNS
from isoate.simulation._errors import mean_and_error
from isoate.simulation._pinned import pinned_ends


@dataclass(frozen=True)
class PublishedCell:
    """One estimator on one design at one size. With ``n_boot``, it measures coverage.

    ``estimator`` is a name from the published tables. Cells with the same design, size and
    seed see the same samples.
    """

    design: str
    estimator: str
    pinned: bool
    n: int
    n_samples: int
    n_boot: int
    seed: int

    def __call__(self, number: int) -> Floats:
        """Return one sample's estimate, and whether its 90% and 95% basic intervals cover."""
        design = DESIGNS[self.design]
        rng = stream(self.seed, SAMPLES, zlib.crc32(self.design.encode()), self.n, number)
        outcome, treated, *covariates = design.generate(self.n, rng).values()
        sample = build_sample(from_arrays(treated, np.transpose(covariates), DataOptions()), None)
        statistic = self._statistic(outcome)
        data = EstimationData.of(sample)
        try:
            means = statistic(data)
        except OverlapError:
            return np.full(3, np.nan)
        effect = np.diff(means)[0]
        covers = [np.nan, np.nan]
        if self.n_boot:
            refit = Refit(data, statistic, np.asarray)
            stack = Stack.of([Statistic(means, sample.rows, sample.units, refit=refit)])
            drawn = resample(stack, replace(QUIET, n_boot=self.n_boot, seed=resolve_seed(rng)))
            assert drawn is not None
            draws = np.diff(drawn.values(stack))
            # The basic bootstrap interval is [2 t - q(1 - alpha / 2), 2 t - q(alpha / 2)].
            basic = 2 * effect - np.nanquantile(draws, [[0.95, 0.05], [0.975, 0.025]])
            covers = [low <= design.truth <= high for low, high in basic]
        return np.array([effect, *covers])

    def simulate(self, n_jobs: int | None) -> dict[str, tuple[float, float]]:
        """Return each statistic with its Monte Carlo error, and the count of failed samples."""
        # The rough cost of a sample, in rows handled; the constants stand for fixed overheads.
        cost = (self.n + 10_000) * (self.n_boot + 10)
        rows = np.array(list(parallel_map(self, self.n_samples, cost, n_jobs)))
        failed = np.isnan(rows[:, 0])
        estimates, covers_90, covers_95 = rows[~failed].T
        if self.n_boot:
            series = {"coverage_90": covers_90, "coverage_95": covers_95}
        else:
            errors = estimates - DESIGNS[self.design].truth
            series = {"mean": estimates, "n_mse": self.n * errors**2}
        figures = {name: mean_and_error(values) for name, values in series.items()}
        return {**figures, "failed": (float(failed.sum()), 0.0)}

    def _statistic(self, outcome: Floats) -> Callable[[EstimationData], Floats]:
        """Return the function that gives the two mean outcomes, from the estimator's name."""
        power = re.fullmatch(r"isotonic N\^\((\d+)/(\d+)\)", self.estimator)
        if power:
            end_size = floor_power(self.n, int(power[1]), int(power[2]))
            if self.pinned:
                return partial(pinned_ends, outcome=outcome, end_size=end_size)
            return partial(_isotonic_means, MatchOptions(boundary=end_size), outcome)
        link, rule = self.estimator.split(" ", 1)
        if rule.startswith("radius"):
            return partial(
                matching_estimate,
                outcome=outcome,
                link=link,
                estimand="ate",
                radius=float(rule.removeprefix("radius")),
            )
        return partial(
            matching_estimate,
            outcome=outcome,
            link=link,
            estimand="ate",
            n_matches=int(rule.removeprefix("1:")),
        )


def _isotonic_means(options: MatchOptions, outcome: Floats, data: EstimationData) -> Floats:
    return (
        data.arms() * find_match(data, options).weights @ data.on_these_rows(outcome) / data.n_rows
    )
