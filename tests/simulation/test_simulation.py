import io

import numpy as np
import pandas as pd
import pytest

from isoate import AIPW, IPW, DataError, IsotonicMatching, OptionError
from isoate.simulation import (
    DESIGNS,
    Design,
    MonteCarloResults,
    monte_carlo,
    published_tables,
    replicate,
)
from isoate.simulation.__main__ import main
from isoate.simulation._replication import PublishedCell
from isoate.simulation._store import simulate_once
from tests.support import fit

TRUE_TERMS = {
    "steep_link": "I((x1 + x2 + x3)**2)",
    "square": "I(x1**2)",
    "product": "x1:x2",
    "thresholds": "I(x1 > 0.33) + I((x2 < -0.25) & (x3 > 0))",
    "waves": "np.sin(2 * np.pi * x1) + np.cos(np.pi * x2)",
    "skewed": "np.log(x1) + np.log(x2) + np.log(x3)",
    "noise": "I(x2**2)",
    "binary": "I(x2**2)",
    "poor_overlap": "I(x3**2)",
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_each_designs_truth(design):
    data = design.sample(20_000 if design.name == "noise" else 100_000, rng=0)
    if design.name == "kang_schafer":  # recover the hidden normals
        first = 2 * np.log(data.x1)
        second = (data.x2 - 10) * (1 + np.exp(first))
        third = 25 * (np.cbrt(data.x3) - 0.6) / first
        data = data.assign(x1=first, x2=second, x3=third, x4=np.sqrt(data.x4))
    terms = TRUE_TERMS.get(design.name, "1")
    formula = (
        design.formula.replace("x1 + x2 + x3", "1") if design.name == "skewed" else design.formula
    )
    options = {"estimand": design.estimand, "groups": design.groups}
    results = fit(f"{formula} + {terms}", data, AIPW, **options)
    assert abs(results.params.iloc[0] - design.truth) < 4 * results.bse.iloc[0] < 0.25


def test_the_runner_reports_figures_with_their_errors():
    def own(data, seed):
        return IPW.from_formula("y ~ w | x1", data).fit(n_boot=0)

    estimators = {"ipw": IPW, "own": own, "adjusted": (IsotonicMatching, {"adjust": True})}
    run = monte_carlo("univariate", estimators, n=200, n_samples=30, rng=4)
    assert run.fits.equals(
        monte_carlo("univariate", estimators, n=200, n_samples=30, rng=4, n_jobs=2).fits
    )
    figures, fits = run.summary_frame(), run.fits.query("estimator == 'ipw'")
    errors = fits["estimate"] - 0.5
    covers = errors.abs() < 1.959964 * fits["std_err"]
    expected = [
        f(v) for v in (errors, 200 * errors**2, covers * 1.0) for f in (np.mean, pd.Series.sem)
    ]
    np.testing.assert_allclose(figures.loc["ipw"].iloc[:6], expected)
    assert figures.loc["own"].tolist() == figures.loc["ipw"].tolist()


def test_refused_samples_are_counted():
    def sparse(n, rng):
        return {"y": rng.normal(size=n), "w": rng.random(n) < 0.1, "x": rng.normal(size=n)}

    run = monte_carlo(Design("sparse", sparse, "y ~ w | x", 0.0), n=20, n_samples=40, rng=0)
    assert run.summary_frame().loc["isotonic", "failed"] == run.fits["estimate"].isna().sum() > 5
    with pytest.raises(DataError, match="refused on every sample"):
        monte_carlo(Design("bad", sparse, "w ~ y | x", 0.0), n=20, n_samples=2)
    with pytest.raises(OptionError, match="Did you mean 'randomised'"):
        monte_carlo("randomized")


def test_small_samples_match_the_paper_only_with_pinned_ends():
    cells = replicate(["univariate", "thresholds_near_boundary_mean"], sizes=[100], n_samples=500)
    assert (cells["z"].abs() < 3.5).all()
    near = cells.query("design == 'near_boundary'").iloc[0]
    assert near["published"] - near["stated"] > 4 * near["stated_se"]


def test_cells_of_another_version_are_computed_again(tmp_path, monkeypatch):
    cell = PublishedCell("univariate", "logit 1:1", False, 100, 5, 0, 0)
    figures = simulate_once(cell, tmp_path, 1)
    monkeypatch.setattr(PublishedCell, "simulate", lambda cell, n_jobs: {"mean": (9.0, 1.0)})
    assert simulate_once(cell, tmp_path, 1) == figures
    monkeypatch.setattr("isoate.simulation._store.__version__", "99")
    assert simulate_once(cell, tmp_path, 1) == {"mean": (9.0, 1.0)}


def test_a_stopped_run_resumes(tmp_path, monkeypatch, capsys):
    arguments = ["radius_mse", "--sizes", "100", "--samples", "5", "--format", "csv", "--folder"]
    assert main([*arguments, str(tmp_path / "whole")]) == 0
    whole = capsys.readouterr().out
    simulate, calls = PublishedCell.simulate, []

    def stopped_once(cell, n_jobs):
        calls.append(cell)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return simulate(cell, n_jobs)

    monkeypatch.setattr(PublishedCell, "simulate", stopped_once)
    assert main([*arguments, str(tmp_path / "stopped")]) == 130
    assert main([*arguments, str(tmp_path / "stopped")]) == 0
    assert capsys.readouterr().out == whole
    assert len(calls) == 7 and len(set(calls)) == 6
    assert pd.read_csv(io.StringIO(whole))["published"].tolist() == [
        5.2723,
        6.7361,
        5.6793,
        5.2637,
        5.428,
    ]


@pytest.mark.parametrize(
    ("form", "mark"), [("text", "Replication of"), ("latex", r"\begin{table}")]
)
def test_the_command_builds_all_11_tables(tmp_path, form, mark):
    small = [
        "--quick",
        "--sizes",
        "100",
        "--samples",
        "3",
        "--draws",
        "5",
        "--folder",
        str(tmp_path),
    ]
    assert main([*small, "--format", form, "--output", str(tmp_path / "out")]) == 0
    text = (tmp_path / "out").read_text()
    assert text.count(mark) == published_tables()["table"].nunique() == 11
    assert "N/A" in text and "0.4977" in text


def test_the_command_explains_a_bad_table(capsys):
    with pytest.raises(SystemExit):
        main(["univariat"])
    assert "Did you mean 'univariate'" in capsys.readouterr().err


def test_z_is_our_figure_less_the_published_one_in_standard_errors():
    cells = replicate("one_to_many_mse", sizes=[100], n_samples=4).dropna(subset="z")
    ours = cells["pinned"].fillna(cells["stated"])
    error = cells["pinned_se"].fillna(cells["stated_se"]) * np.sqrt(1 + 4 / 5000)
    np.testing.assert_allclose(cells["z"], (ours - cells["published"]) / error)


def test_a_miss_with_a_warning_is_not_silent():
    fits = pd.DataFrame(
        {"covers": [True, True, False, False], "warnings": ["", "DataWarning"] * 2}
    ).assign(estimator="a", estimate=0.5, error="")
    summary = MonteCarloResults(DESIGNS["univariate"], 100, 0, fits).summary_frame()
    assert summary.loc["a", ["coverage", "warned", "silent_miss"]].tolist() == [0.5, 0.5, 0.25]
