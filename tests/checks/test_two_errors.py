from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from isoate._checks.two_errors import _larger_error, doubt_about_draws
from isoate._data.sample import Units
from isoate._data.variables import Variable
from isoate._inference.estimate_set import Shape
from tests.small import sample_of, small_data


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("larger", ["analytic", "bootstrap"])
@pytest.mark.parametrize("factor", [0.995, 1.005])
def test_errors_differ_beyond_a_fifth_and_the_noise_of_the_draws(power, larger, factor):
    draws = 4 + 3 * np.random.default_rng(0).normal(size=(80, 1)) ** power
    kurtosis = min(stats.kurtosis(draws[:, 0], fisher=False), 5)
    limit = 1.2 * np.exp(2.5 * np.sqrt((kurtosis - 1) / 320))
    estimates = SimpleNamespace(
        draws=draws,
        covariance=np.eye(1),
        values=np.array([4.0]),
        labels=[SimpleNamespace(shape=Shape())],
        std_errors=lambda kind: [0.3 * (limit * factor if kind == larger else 1)],
    )
    assert _larger_error(estimates, 0) == (larger if factor > 1 else None)


@pytest.mark.parametrize(("rows", "doubts"), [(54, False), (56, True)])
def test_draws_are_doubted_if_they_take_an_arm_from_a_twentieth_of_the_rows(rows, doubts):
    # The first level's treated are in 2 clusters, and exp(-2) * 55.4 / 150 is 0.05.
    every = np.arange(150)
    treated, levels = every % 2 == 1, every >= rows
    clusters = np.where(treated & ~levels, every % 4, every // 2)
    variable = Variable("g", "g", 1 * levels, ("a", "b"))
    fields = {"treated": treated, "variables": [variable], "units": Units(75, clusters)}
    assert ("'g'" in doubt_about_draws(replace(sample_of(small_data()[0]), **fields))) == doubts
