"""Score the ACIC competitions: ``python -m tests.studies.acic FOLDER_2016 FOLDER_2017``.

Each folder holds covariates.csv, draws.npz and a table of truths, made with the competition's R
package (aciccomp2016, aciccomp2017). It needs the ``benchmark`` extra, and writes to docs/measured.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import isoate
from tests.benchmarks.peers import doubleml_lightgbm
from tests.studies.tables import markdown
from tests.support import ROOT

HELD_BACK_DRAW = 16
PUBLISHED = {
    "bart_on_pscore": "BART on the score, the best entry",
    "bart_tmle": "BART with TMLE",
    "sl_tmle": "Super learner with TMLE",
    "teffects_psmatch": "Stata's teffects psmatch",
}
_PEER_STEP = 3  # DoubleML runs on every third of the held-back data sets


def ours(covariates, treatment, outcome, flexible):
    model = isoate.IsotonicMatching(
        outcome, treatment, covariates, estimand="att", flexible=flexible
    )
    results = model.fit(n_boot=0, checks=flexible)
    return results.params["ATT"], *results.conf_int().loc["ATT"]


def timed(work, *arguments):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        start = time.process_time()
        return *work(*arguments), time.process_time() - start


class Competition:
    def __init__(self, folder, truths, outcomes, unit):
        self.covariates, self.table = (
            pd.read_csv(folder / "covariates.csv"),
            pd.read_csv(folder / truths),
        )
        draws = np.load(folder / "draws.npz")
        self.treatments, self.outcomes = draws["treatment"], draws[outcomes] / unit

    def run(self, numbers, work, *options):
        found = Parallel(n_jobs=-1)(
            delayed(timed)(work, self.covariates, self.treatments[at], self.outcomes[at], *options)
            for at in numbers
        )
        return pd.DataFrame(found, numbers)

    def figures(self, found):
        """Scale by each outcome's standard deviation. An entry that failed does not cover."""
        estimate, low, high, *seconds = found.to_numpy().T
        truth = self.table["truth"][found.index].to_numpy()
        spread = self.outcomes[found.index].std(axis=1, ddof=1)
        errors = (estimate - truth) / spread
        return {
            "Data sets": len(found),
            "RMSE": f"{np.sqrt(np.nanmean(errors**2)):.4f}",
            "Mean absolute error": f"{np.nanmean(np.abs(errors)):.4f}",
            "Worst": f"{np.nanmax(np.abs(errors)):.3f}",
            "Coverage": f"{np.mean((low <= truth) & (truth <= high)):.3f}",
            "Mean length": f"{np.nanmean((high - low) / spread):.4f}",
            "Seconds": f"{np.mean(seconds):.2f}" if seconds else "",
        }


def acic_2016(folder):
    data = Competition(folder, "published.csv", "outcome_hundredths", 100)
    held_back = data.table.index[data.table["draw"] == HELD_BACK_DRAW]
    fewer = held_back[::_PEER_STEP]
    flexible = data.run(data.table.index, ours, True)
    found = {
        "flexible=True, draw 16": flexible.loc[held_back],
        **{
            f"{name}, draw 16": data.table.loc[held_back, [key, f"{key}_lower", f"{key}_upper"]]
            for key, name in PUBLISHED.items()
        },
        "The paper's estimator, draw 16": data.run(held_back, ours, False),
        # One after the other, so that their times compare.
        "flexible=True, part of draw 16": data.run(fewer, ours, True),
        "DoubleML with LightGBM, the same part": data.run(fewer, doubleml_lightgbm),
        "flexible=True, all draws": flexible,
        "BART on the score, all draws": data.table.filter(like="bart_on_pscore"),
    }
    return markdown({name: data.figures(each) for name, each in found.items()}, "Method")


def acic_2017(folder):
    data = Competition(folder, "truth.csv", "outcome_thousandths", 1000)
    strong = data.table.index[data.table["confounding"] == "strong"]
    flexible = data.run(data.table.index, ours, True)
    found = {
        "flexible=True, strong confounding": flexible.loc[strong],
        "flexible=True, the held-back half of those": flexible.loc[strong[1::2]],
        "The paper's estimator, strong confounding": data.run(strong, ours, False),
        "flexible=True, the other data sets": flexible.drop(strong),
    }
    return markdown({name: data.figures(each) for name, each in found.items()}, "Method")


if __name__ == "__main__":
    for study, folder in zip((acic_2016, acic_2017), sys.argv[1:], strict=True):
        text = study(Path(folder))
        (ROOT / "docs" / "measured" / f"{study.__name__}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
