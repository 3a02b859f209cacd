"""Score the ACIC competitions: ``python -m tests.studies.acic FOLDER_2016 FOLDER_2017``.

Each folder holds covariates.csv, draws.npz and a table of truths, made with the competition's R
package (aciccomp2016, aciccomp2017). It writes to docs/measured.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import isoate
from tests.studies.tables import markdown
from tests.support import ROOT

PUBLISHED = {
    "bart_on_pscore": "BART on the score, the best entry",
    "bart_tmle": "BART with TMLE",
    "sl_tmle": "Super learner with TMLE",
    "teffects_psmatch": "Stata's teffects psmatch",
}


def ours(covariates, treatment, outcome):
    """The default's estimate and limits, and then the paper's."""
    results = isoate.IsotonicMatching(outcome, treatment, covariates, estimand="att").fit(n_boot=0)
    return [
        value
        for each in (results, results.uncorrected)
        for value in (each.params["ATT"], *each.conf_int().loc["ATT"])
    ]


def on_one_thread(work, *arguments):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return work(*arguments)


class Competition:
    def __init__(self, folder, truths, outcomes, unit):
        self.covariates, self.table = (
            pd.read_csv(folder / "covariates.csv"),
            pd.read_csv(folder / truths),
        )
        draws = np.load(folder / "draws.npz")
        self.treatments, self.outcomes = draws["treatment"], draws[outcomes] / unit

    def run(self):
        """Return the default's estimates with their limits, and the paper's."""
        found = Parallel(n_jobs=-1)(
            delayed(on_one_thread)(ours, self.covariates, treatment, outcome)
            for treatment, outcome in zip(self.treatments, self.outcomes, strict=True)
        )
        return pd.DataFrame(found).iloc[:, :3], pd.DataFrame(found).iloc[:, 3:]

    def figures(self, found):
        """Scale by each outcome's standard deviation. An entry that failed does not cover."""
        estimate, low, high = found.to_numpy().T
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
        }


def births_of_2016(folder):
    return Competition(folder, "published.csv", "outcome_hundredths", 100)


def acic_2016(folder):
    data = births_of_2016(folder)
    default, paper = data.run()
    found = {
        "The default": default,
        **{
            name: data.table[[key, f"{key}_lower", f"{key}_upper"]]
            for key, name in PUBLISHED.items()
        },
        "The paper's estimator": paper,
    }
    return markdown({name: data.figures(each) for name, each in found.items()}, "Method")


def acic_2017(folder):
    data = Competition(folder, "truth.csv", "outcome_thousandths", 1000)
    strong = data.table.index[data.table["confounding"] == "strong"]
    default, paper = data.run()
    found = {
        "The default": default,
        "The same, under strong confounding": default.loc[strong],
        "The paper's estimator": paper,
    }
    return markdown({name: data.figures(each) for name, each in found.items()}, "Method")


if __name__ == "__main__":
    for study, folder in zip((acic_2016, acic_2017), sys.argv[1:], strict=True):
        text = study(Path(folder))
        (ROOT / "docs" / "measured" / f"{study.__name__}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
