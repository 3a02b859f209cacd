"""A hazard ratio of two levels, from the terms that each level's draws give."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from isoate._designs.survival import arms
from isoate._designs.survival.life_table import FollowUp
from tests.designs.derivatives import slope
from tests.designs.survival.test_life_table import DATA, STATUS, TIME, N


def test_the_levels_terms_linearise_the_hazard_ratio_of_their_own_rows(monkeypatch):
    monkeypatch.setattr(arms, "hazard_counts", lambda *_: ())
    follow_up = FollowUp(TIME, STATUS)
    sides = replace(DATA, treated=~DATA.treated), DATA  # each level is its own match's treated

    def table(data, weights):
        return follow_up.table(data, weights * N / (weights @ data.treated))

    def log_ratio(weights):
        totals = DATA.arms() @ weights
        return follow_up.table(DATA, weights / totals[1 * DATA.treated]).cox(8).log_ratio

    levels = []
    for data in sides:
        level = object.__new__(arms._Level)
        level.table, level.statistics, level._hazard_terms = table(data, DATA.weights), [], []
        level.weighting = SimpleNamespace(data=data)
        level.summaries = SimpleNamespace(follow_up=follow_up, event_counts=lambda *_: (0, 0))
        levels.append(level)
    assert arms._add_hazard_ratio(*levels, 8)[1:] == (0, 0)

    def term(at, weights):
        return arms._terms_in_draw(levels[at]._hazard_terms, table(sides[at], weights))[0]

    assert term(1, DATA.weights) - term(0, DATA.weights) == pytest.approx(log_ratio(DATA.weights))
    for at, sign in enumerate([-1, 1]):
        direction = np.random.default_rng(0).normal(size=N) * sides[at].treated
        expected = sign * slope(log_ratio, DATA.weights, direction)
        assert slope(partial(term, at), DATA.weights, direction) == pytest.approx(expected, 1e-4)
        own = DATA.weights * sides[at].treated
        influence = levels[at].statistics[0].influence
        centred = influence - np.average(influence, weights=own)
        assert centred @ direction / own.sum() == pytest.approx(expected, 1e-4)
