"""Score ACIC 2016: ``python -m tests.studies.acic FOLDER [STEP]``.

The folder holds covariates.csv, draws.npz and published.csv, made with the competition's R
package, aciccomp2016. DoubleML, which is slow, runs on every STEP-th data set (default 4).
It needs the ``benchmark`` extra, and writes docs/measured/acic.md.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import isoate
from tests.benchmarks.peers import doubleml_lightgbm
from tests.studies.tables import markdown
from tests.support import ROOT

PUBLISHED = {
    "bart_on_pscore": "BART on the score, the best entry",
    "bart_tmle": "BART with TMLE",
    "sl_tmle": "Super learner with TMLE",
    "teffects_psmatch": "Stata's teffects psmatch",
}


def ours(covariates, treatment, outcome, flexible):
    model = isoate.IsotonicMatching(
        outcome, treatment, covariates, estimand="att", flexible=flexible
    )
    results = model.fit(n_boot=0, checks=flexible)
    return results.params["ATT"], *results.conf_int().loc["ATT"]


def timed(work, *arguments):
    start = time.perf_counter()
    return *work(*arguments), time.perf_counter() - start


def figures(found, truth, spread):
    """Scale by each outcome's standard deviation. An entry that failed does not cover."""
    estimate, low, high, *seconds = np.transpose(found)
    errors = (estimate - truth) / spread
    return {
        "RMSE": f"{np.sqrt(np.nanmean(errors**2)):.4f}",
        "Mean absolute error": f"{np.nanmean(np.abs(errors)):.4f}",
        "Coverage": f"{np.mean((low <= truth) & (truth <= high)):.3f}",
        "Mean length": f"{np.nanmean((high - low) / spread):.4f}",
        "Seconds": f"{np.mean(seconds):.2f}" if seconds else "",
    }


def study(folder, step=4):
    covariates, published = (
        pd.read_csv(folder / f"{name}.csv") for name in ("covariates", "published")
    )
    draws = np.load(folder / "draws.npz")
    treatments, outcomes = draws["treatment"], draws["outcome_hundredths"] / 100
    truth, spread = published["truth"].to_numpy(), outcomes.std(axis=1, ddof=1)
    flexible, default, peer = [], [], []
    for number in tqdm(range(len(truth))):
        data = covariates, treatments[number], outcomes[number]
        flexible.append(timed(ours, *data, True))
        default.append(timed(ours, *data, False))
        peer += [timed(doubleml_lightgbm, *data)] if number % step == 0 else []
    rows = {"isoate, flexible=True": figures(flexible, truth, spread)}
    for key, name in PUBLISHED.items():
        rows[name] = figures(
            published[[key, f"{key}_lower", f"{key}_upper"]].to_numpy(), truth, spread
        )
    rows["isoate, the paper's estimator"] = figures(default, truth, spread)
    for name, found in (
        ("isoate, flexible=True", flexible[::step]),
        ("DoubleML with LightGBM", peer),
    ):
        rows[f"{name}, on {len(peer)} of them"] = figures(found, truth[::step], spread[::step])
    return markdown(rows, f"On {len(truth)} data sets")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        text = study(Path(sys.argv[1]), *map(int, sys.argv[2:]))
    (ROOT / "docs" / "measured" / "acic.md").write_text(text, encoding="utf-8")
    print(text)
