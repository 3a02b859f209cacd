"""Programs that give every kind of result in format version 3, and what each one reads."""

import numpy as np
import pandas as pd

import isoate
from tests.promises import studies
from tests.promises.studies import COVARIATES, DRAWS, SURVEY, comparison, mean_gap

FORMULA = f"wt82_71 ~ qsmk | {COVARIATES}"
FURTHER = ("ratios", "decomposition", "event_study", "by_cohort", "by_period", "group_time")
TABLES = ("counts", "compliers", "summary_frame")


def data():
    """NHEFS, with further made-up columns that need no random numbers."""
    frame = studies.data()
    number = np.arange(len(frame))
    return frame.assign(
        status=frame["died"] * (1 + (number % 5 == 0)),
        patchy=frame["wt82_71"].mask(number % 7 == 0),
        offered=1 * ((frame["qsmk"] == 1) | (number % 4 == 0)),
        household=number % 60,
    )


def panel():
    """Sixty units in five years. Twenty adopt in the third, and six in the fourth."""
    unit, year = np.divmod(np.arange(300), 5)
    start = np.select([unit % 3 == 0, unit % 20 < 3], [2003, 2004], 0)
    rows = pd.DataFrame({"id": unit, "year": 2001 + year, "start": start, "x": np.cos(unit)})
    is_treated = (start > 0) & (rows["year"] >= start)
    return rows.assign(y=rows["x"] * year + is_treated + np.sin(np.arange(300) ** 2))


def paper(frame=None, **options):
    frame = data() if frame is None else frame
    return isoate.match(f"qsmk ~ {COVARIATES}", frame, flexible=False, **options)


def searched():
    return isoate.match(f"qsmk ~ {COVARIATES}", data(), flexible=True)


def imputed():
    return paper([data().fillna({"age": age}) for age in (30, 45, 70)])


def arms(outcome, **options):
    formula = f"{outcome} ~ exercise | sex + age"
    return isoate.multi_arm(formula, data(), flexible=False, **options, **DRAWS)


def did(covariates, **options):
    formula = f"y ~ start | {covariates}"
    model = isoate.DifferenceInDifferences(formula, panel(), unit="id", time="year", **options)
    return model.fit(**DRAWS)


def late(**options):
    return isoate.LATE(FORMULA, data(), instrument="offered", **options).fit(**DRAWS)


# A new fit gives the same estimates and analytic errors as the release did.
UNCHANGED = {
    "paper": lambda: paper().effect("wt82_71", **DRAWS),
    "paper_exact_trim": lambda: paper(exact="sex", trim=0.15).effect("wt82_71", **DRAWS),
    "paper_absorbed": lambda: paper(exact="household").effect("wt82_71", **DRAWS),
    "paper_survey": lambda: paper(**SURVEY, estimand="ato", adjust=True).effect("gained", **DRAWS),
    "paper_two_way": lambda: paper(groups=["unit", "years"]).effect("wt82_71", n_boot=0),
    "effects": lambda: paper(groups="unit").effects(["wt82_71", "gained"], by="sex", **DRAWS),
    "quantiles": lambda: paper().quantiles("wt82_71", [0.25, 0.5], **DRAWS),
    "rates": lambda: paper().rates("died", "years", **DRAWS),
    "survival": lambda: paper().survival("years", "died", [3, 6], 8, censoring=False, **DRAWS),
    "bootstrap": lambda: paper().bootstrap(mean_gap, **DRAWS),
    "pooled": lambda: imputed().effect("gained"),
    "pooled_survival": lambda: imputed().survival("years", "died", 5, censoring=False, n_boot=0),
    "arms": lambda: arms("gained"),
    "arms_survival": lambda: arms("years", event="died", at=5, censoring=False),
    "panel_plain": lambda: did("1"),
    "late_paper": lambda: late(flexible=False),
    "nearest": lambda: comparison(isoate.NearestNeighborMatching, exact="sex"),
    "radius": lambda: comparison(isoate.RadiusMatching, radius=0.05),
    "strata": lambda: comparison(isoate.Stratification, estimand="att"),
    "ipw": lambda: comparison(isoate.IPW, **SURVEY, trim=0.1),
    "aipw": lambda: comparison(isoate.AIPW, estimand="att"),
}
# These use the searched correction, which has changed since.
SEARCHED = {
    "flexible": lambda: searched().effect("curved", **DRAWS),
    "flexible_survival": lambda: searched().survival("years", "died", 5, censoring=False, **DRAWS),
    "slopes": lambda: paper().heterogeneity("curved", "age + sex", **DRAWS),
    "curve": lambda: searched().effect_curve("curved", "age", [30, 45, 60], **DRAWS),
    "panel": lambda: did("x"),
    "late": late,
}
STUDIES = UNCHANGED | SEARCHED
WITHOUT_ROWS = (
    "paper", "flexible", "effects", "competing", "arms", "arms_survival", "panel", "late", "curve",
    "pooled", "ipw",
)  # fmt: skip


def figures(results):
    """Every number that the result can give, with those of the estimates that go with it."""
    found = studies.figures(results)
    for name in (*FURTHER, *TABLES):
        try:
            value = getattr(results, name)()
        except (AttributeError, isoate.IsoateError):
            continue
        if name in FURTHER:
            value = value.summary_frame()[["coef", "std_err_analytic"]]
        found[name] = value.select_dtypes("number").to_numpy(float).tolist()
    return found
