"""Slopes of the effect, in the units of the user's columns."""

import pytest
from numpy.testing import assert_allclose

import isoate
from isoate.exceptions import OptionError
from tests.small import small_data

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def matched():
    data, y = small_data(80, 1)
    x = data.covariates[0]
    rows = {"t": data.treated, "y": y, "x": 20 + 40 * (x - x.min()) / (x.max() - x.min())}
    return isoate.match("t ~ x", rows, flexible=False, checks=False)


def test_a_curve_of_two_knots_is_the_line_of_the_slopes(matched):
    intercept, slope = matched.heterogeneity("y", "x", n_boot=0, checks=False).params
    curve = matched.effect_curve("y", "x", [18.1, 61.9], 2, n_boot=0, checks=False)
    assert_allclose(curve.params, [intercept + slope * x for x in (18.1, 61.9)])


@pytest.mark.parametrize("at", [17.9, 62.1])
def test_a_point_may_lie_only_a_twentieth_of_the_range_outside(matched, at):
    with pytest.raises(OptionError, match=f"20 to 60; found {at}"):
        matched.effect_curve("y", "x", at, n_boot=0, checks=False)
