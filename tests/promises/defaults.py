"""Programs that give every kind of result in format version 4, and what each one reads."""

import isoate
from tests.promises import designs
from tests.promises.designs import FORMULA, data, did, paper, searched
from tests.promises.studies import COVARIATES, DRAWS, SURVEY, mean_gap


def matched(frame=None, **options):
    return isoate.match(f"qsmk ~ {COVARIATES}", data() if frame is None else frame, **options)


def imputed():
    return matched([data().fillna({"age": age}) for age in (30, 45, 70)])


def arms(outcome, **options):
    return isoate.multi_arm(f"{outcome} ~ exercise | sex + age", data(), **options, **DRAWS)


def delayed_entry(match):
    rows = data()
    return match(rows.assign(entry=(rows["unit"] % 3) / 4)).survival(
        "years", "died", 5, entry="entry", periods=[0, 4, 9], **DRAWS
    )


def panel_by_half():
    rows = designs.panel()
    model = isoate.DifferenceInDifferences(
        "y ~ start | x", rows.assign(half=rows["id"] % 2), unit="id", time="year"
    )
    return model.fit(by="half", **DRAWS)


# A new fit gives the same estimates as the release did.
UNCHANGED = designs.UNCHANGED | {
    "pairs": lambda: paper(method="nearest", caliper=0.5).effect("wt82_71", **DRAWS),
    "logit_weights": lambda: paper(method="ipw").effect("wt82_71", **DRAWS),
}
# These let some rows stand for others, by weights that have changed since.
REWEIGHTED = {
    "competing": lambda: paper().survival("years", "status", 5, cause=1, censoring=True, **DRAWS),
    "missing_outcome": lambda: paper().effect("patchy", censoring=True, **DRAWS),
    "paper_entry": lambda: delayed_entry(paper),
    "paper_target": lambda: paper(target=data().tail(120)).effect("wt82_71", **DRAWS),
}
# These use the correction, whose last step has changed since.
CORRECTED = designs.SEARCHED | {
    "default_survey": lambda: matched(**SURVEY, estimand="att").effect("gained", **DRAWS),
    "default_exact_trim": lambda: matched(exact="sex", trim=0.15).effect("curved", **DRAWS),
    "default_score": lambda: matched(score=data()["wt71"] / 200).effect("curved", **DRAWS),
    "default_ratios": lambda: searched().effect("gained", **DRAWS).ratios(),
    "default_each": lambda: searched().effects(["curved"], each=["sex", "race"], **DRAWS),
    "default_quantiles": lambda: searched().quantiles("curved", [0.25, 0.5], **DRAWS),
    "default_rates": lambda: searched().rates("died", "years", **DRAWS),
    "default_entry": lambda: delayed_entry(matched),
    "default_bootstrap": lambda: searched().bootstrap(mean_gap, **DRAWS),
    "default_missing": lambda: searched().effect("patchy", censoring=True, **DRAWS),
    "default_target": lambda: matched(target=data().tail(120)).effect("wt82_71", **DRAWS),
    "default_pooled": lambda: imputed().effect("gained"),
    "default_arms": lambda: arms("gained"),
    "default_arms_survival": lambda: arms("years", event="died", at=5, censoring=False),
    "default_late_by": lambda: isoate.LATE(FORMULA, data(), instrument="offered").fit(
        by="sex", **DRAWS
    ),
    "default_panel_by": panel_by_half,
    "default_event_study": lambda: did("x").event_study(),
}
STUDIES = UNCHANGED | CORRECTED | REWEIGHTED
WITHOUT_ROWS = (*designs.WITHOUT_ROWS, "pairs", "flexible_survival", "default_quantiles")
