"""Programs that use what format version 2 added, and the figures that each one reads."""

import numpy as np

import isoate
from tests.promises import cases

COVARIATES = "sex + age + np.log(wt71) + C(exercise)"
DRAWS = {"n_boot": 12, "rng": 1}
VALUES = (
    "params", "bse", "bse_analytic", "bse_bootstrap", "pvalues", "df", "bootstrap_draws",
    "fraction_missing", "influence_values", "nobs", "propensity", "matching_weights",
    "implied_weights", "blocks", "index_params", "variance_components", "corrected_effect",
)  # fmt: skip
TABLES = ("conf_int", "cov_params", "balance", "overlap", "block_table")
WORDS = ("notes", "score_terms", "outcome_terms")


def data():
    """NHEFS, with made-up times and a curved outcome that need no random numbers."""
    frame = isoate.datasets.load_nhefs().head(300).set_index("seqn")
    frame["sex"] = frame["sex"].map({0: "male", 1: "female"})
    frame.loc[frame.index[3], "age"] = None
    number = np.arange(len(frame))
    return frame.assign(
        curved=frame["wt82_71"] + (frame["wt71"] - 70) ** 2 / 20 + 9 * (frame["age"] > 50),
        gained=1 * (frame["wt82_71"] > 5),
        years=1 + number * 7 % 11,
        died=1 * (number % 3 > 0),
        stratum=number % 5,
        unit=number % 20,
    )


def matched(frame=None, **options):
    frame = data() if frame is None else frame
    return isoate.match(f"qsmk ~ {COVARIATES}", frame, **cases.PAPER | options)


def pooled():
    imputed = [data().fillna({"age": age}) for age in (30, 45, 70)]
    return isoate.pool([matched(each).effect("wt82_71", n_boot=0) for each in imputed])


def mean_gap(rows, weights):
    return np.average(rows["wt82_71"] * (2 * rows["qsmk"] - 1), weights=weights) * 2


def comparison(estimator, **options):
    model = estimator.from_formula(f"wt82_71 ~ qsmk | {COVARIATES}", data(), **options)
    return cases.fitted(model)


SURVEY = {"weights": "smokeyrs", "groups": "unit", "survey_strata": "stratum"}
STUDIES = {
    "default": lambda: matched().effect("wt82_71", **DRAWS),
    "exact_trim": lambda: matched(exact="sex", trim=0.15).effect("wt82_71", **DRAWS),
    "survey": lambda: matched(**SURVEY, estimand="ato", adjust=True).effect("wt82_71", **DRAWS),
    "indicator": lambda: matched(missing="indicator").effect("gained", **DRAWS),
    "flexible": lambda: matched(flexible=True).effect("curved", **DRAWS),
    "flexible_exact": lambda: matched(flexible=True, exact="sex").effect("curved", **DRAWS),
    "ratios": lambda: matched().effect("gained", **DRAWS).ratios(),
    "effects": lambda: matched(groups="unit").effects(["wt82_71", "gained"], by="sex", **DRAWS),
    "quantiles": lambda: matched().quantiles("wt82_71", [0.25, 0.5], **DRAWS),
    "survival": lambda: matched(estimand="att").survival(
        "years", "died", [3, 6], 8, censoring=False, **DRAWS
    ),
    "bootstrap": lambda: matched().bootstrap(mean_gap, **DRAWS),
    "pooled": pooled,
    "arms": lambda: isoate.multi_arm(
        "wt82_71 ~ exercise | sex + age", data(), **cases.PAPER, **DRAWS
    ),
    "nearest": lambda: comparison(isoate.NearestNeighborMatching, exact="sex"),
    "radius": lambda: comparison(isoate.RadiusMatching, radius=0.05, groups="unit"),
    "strata": lambda: comparison(isoate.Stratification, estimand="att"),
    "ipw": lambda: comparison(isoate.IPW, **SURVEY, trim=0.1),
    "aipw": lambda: comparison(isoate.AIPW, estimand="att"),
}
WITHOUT_ROWS = "default", "indicator", "flexible", "effects", "survival", "arms", "ipw"


def figures(results):
    """Every number that the result can give; one that has lost its rows gives fewer."""
    found = {}
    for name in (*VALUES, *TABLES, "curves"):
        try:
            value = getattr(results, name)
            value = value() if name in TABLES else value
        except (AttributeError, isoate.IsoateError):
            continue
        value = value.select_dtypes("number") if getattr(value, "ndim", 0) == 2 else value
        found[name] = np.asarray(value, dtype=float).tolist()
    return found


def words(results):
    found = {name: getattr(results, name) for name in WORDS if hasattr(results, name)}
    kinds = [type(warning).__name__ for warning in results.warnings]
    return found | {"names": list(results.params.index), "warnings": kinds}
