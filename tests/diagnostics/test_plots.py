import sys

import numpy as np
import pytest
from matplotlib import pyplot

from isoate import IsotonicMatching, OptionError
from tests.support import BASIC, fit, quietly

PLOTS = ["plot_propensity", "plot_overlap", "plot_balance", "plot_blocks", "plot_bootstrap"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("terms", ["Q(long) + age + g", "Q(long)", "g"])
def test_plots_are_grey_and_hold_long_labels(frame, name, terms):
    long = "household income in $ of 1990, after tax_and transfers, per $ head" * 2
    data = frame.assign(**{long: frame.x, long + "y": frame.y})
    with quietly():
        results = IsotonicMatching.from_formula(f"Q({long + 'y'!r}) ~ t | {terms}", data).fit(
            n_boot=20
        )
    figure = getattr(results, name)()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
    assert (pixels == pixels[..., :1]).all()
    assert 0.01 < (pixels < 250).mean() < 0.6
    box = figure.get_tightbbox()
    assert (box.min >= -0.01).all() and (box.max <= figure.get_size_inches() + 0.01).all()
    _, ax = pyplot.subplots()
    assert getattr(results, name)(ax=ax) is ax.figure and ax.has_data()


def test_plots_show_the_fits_numbers(frame):
    results = fit(BASIC, frame)
    steps = results.plot_propensity().axes[0].lines[0]
    np.testing.assert_array_equal(steps.get_ydata()[1:], results.block_table()["score"])
    after = results.plot_balance().axes[0].lines[1]
    np.testing.assert_allclose(sorted(after.get_xdata()), sorted(results.balance().smd_after.abs()))
    with pytest.raises(OptionError, match="needs bootstrap draws"):
        results.plot_bootstrap()


def test_without_matplotlib_the_error_gives_the_command(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        fit(BASIC, frame).plot_overlap()
