from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._calibration import tilt
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._util.newton import minimise
from tests import slow
from tests.small import small_data


@pytest.mark.parametrize("keeps_blocks", [False, True])
def test_the_weights_are_those_of_a_general_optimiser(keeps_blocks):
    data, y = small_data()
    start = tilt.StartingWeights.of_blocks(find_match(data, MatchOptions("ato")))
    further, ridges = np.array([[y + 0.5], [np.cos(y)]]), np.array([[3.0, 9, 5, 2], [4, 6, 8, 0.5]])
    found = tilt.Tilt(further, ridges, keeps_blocks)(start)
    for arm in (0, 1):
        own, columns = data.treated == arm, np.vstack([data.covariates, further[arm]]).T
        columns -= np.average(columns, axis=0, weights=start.target)
        blocks = start.blocks[own] * keeps_blocks
        expected = slow.tilted(columns[own], start.weights[own], blocks, ridges[arm])
        assert_allclose(found[own], expected, rtol=1e-4)


def test_the_loss_its_gradient_and_its_newton_step_agree(monkeypatch):
    data, y = small_data(30)
    calls = []

    def recorded(evaluate, at, *limits, first):
        calls.append((evaluate, first[0]))
        return minimise(evaluate, at, *limits, first=first)

    monkeypatch.setattr(tilt, "minimise", recorded)
    ridge = np.array([0.3, 0.1, 0.2])
    tilt._entropy_balance(data.covariates, data.weights / 30, np.arange(30) // 12, ridge, 0.0)
    ((evaluate, first),), at = calls, y[:3] / 3
    descent, step = evaluate(at)[1]()
    slopes = [(evaluate(at - h)[0] - evaluate(at + h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(descent, slopes, rtol=1e-5)
    assert_allclose(evaluate(at + 1e-6 * step)[1]()[0] - descent, -1e-6 * descent, rtol=1e-3)
    assert first == pytest.approx(evaluate(np.zeros(3))[0])


def test_blocks_are_thickened_to_the_cube_root_of_the_smaller_arm(monkeypatch):
    monkeypatch.setattr(tilt, "with_joined_blocks", lambda match, fewest: fewest)
    data = replace(small_data()[0], treated=np.arange(150) % 7 < 3)  # 66 rows
    assert tilt.with_thick_blocks(find_match(data, MatchOptions())) == 4
