"""Each question: how it is asked, with any options, and its true answers."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

import isoate
from isoate import MatchedSample
from tests.combinations import population, truths
from tests.combinations.options import DRAWS, OPTIONS, keywords_of, shares


def mean_gap(rows, weights):
    treated = rows.t.isin([1, "given"])
    return (weights * rows.y * np.where(treated, 1, -1)).sum() / len(rows)


@dataclass(frozen=True)
class Question:
    """``build(formula, data, ...)`` gives a model or a match, and ``ask(that, ...)`` the answer.

    Each gets those of the ``keywords`` and the options that are in its signature.
    """

    build: Callable
    ask: Callable | None
    left_side: str
    truth: Callable
    keywords: dict = field(default_factory=dict)
    estimand: str = "ate"

    @property
    def of_build(self):
        found = set(inspect.signature(self.build).parameters)
        if "options" in found:
            model = getattr(self.build, "__self__", isoate.IsotonicMatching)
            found |= set(inspect.signature(model).parameters)
        if "event" in found and "event" not in self.keywords:
            found -= {"cause", "censoring", "censored"}
        return found

    @property
    def of_ask(self):
        return set(inspect.signature(self.ask).parameters) if self.ask else set()

    def takes(self, name):
        """Tell whether there is a way to type an option with this question."""
        if name == "imputed data":
            return self.build is isoate.match
        if name == "missing outcomes":  # a user's own statistic names no outcome
            return self.ask is not MatchedSample.bootstrap
        if name == "outcomes":  # those of `effects` are its question
            return self.build is Panel
        keywords = OPTIONS[name].keywords.keys()
        return keywords <= self.of_build | self.of_ask and all(map(self.takes, OPTIONS[name].needs))

    def answer(self, data, covariates, **options):
        asked = {"n_boot": 0, "rng": 0} | self.keywords
        of_build = {key: value for key, value in asked.items() if key not in self.of_ask}
        of_ask = {key: value for key, value in asked.items() if key in self.of_ask}
        for key, value in options.items():
            (of_build if key in self.of_build else of_ask)[key] = value
        built = self.build(f"{self.left_side} {covariates}", data, **of_build)
        return getattr(built, self.ask.__name__)(**of_ask) if self.ask else built


def takes_draws(function):
    return inspect.isfunction(function) and "n_boot" in inspect.signature(function).parameters


def of_a_match(method, truth, **keywords):
    return Question(isoate.match, method, "t ~", truth, keywords)


TIMES = {"event": "died", "at": truths.AT, "horizon": truths.HORIZON}
Model, Panel = isoate.IsotonicMatching, isoate.DifferenceInDifferences
QUESTIONS = {
    "fit()": Question(Model.from_formula, Model.fit, "y ~ t |", truths.mean),
    "effect()": of_a_match(MatchedSample.effect, truths.mean, outcome="y"),
    "effects()": of_a_match(
        MatchedSample.effects, truths.risk_ratio, outcomes=["sick"], scale="ratio", means=True
    ),
    "quantiles()": of_a_match(
        MatchedSample.quantiles, truths.quantiles, outcome="y", q=[0.25, 0.75]
    ),
    "survival()": of_a_match(MatchedSample.survival, truths.survival, time="time", **TIMES),
    "rates()": of_a_match(MatchedSample.rates, truths.rates, events="visits", time="years", per=1),
    "heterogeneity()": of_a_match(MatchedSample.heterogeneity, truths.slopes, outcome="y", on="x"),
    "effect_curve()": of_a_match(
        MatchedSample.effect_curve, truths.curve, outcome="y", on="x", at=[-0.5, 1], knots=3
    ),
    "bootstrap()": of_a_match(
        MatchedSample.bootstrap, truths.mean, statistic=mean_gap, ratio=False, **DRAWS
    ),
    "LATE": Question(
        isoate.LATE, isoate.LATE.fit, "earned ~ took |", truths.late, {"instrument": "t"}
    ),
    "DifferenceInDifferences": Question(
        Panel, Panel.fit, "y ~ on |", truths.mean, {"unit": "person", "time": "year"}, "att"
    ),
    "multi_arm()": Question(
        isoate.multi_arm, None, "dosed ~ dose |", truths.doses, {"control": "control"}
    ),
    "multi_arm(event=)": Question(isoate.multi_arm, None, "time ~ t |", truths.survival, TIMES),
}
# These are held to other programs' output, and may be biased, so they get no truth here.
TEXTBOOK = {
    model.__name__: Question(model.from_formula, model.fit, "y ~ t |", None, keywords)
    for model, keywords in {
        isoate.IPW: {},
        isoate.AIPW: {},
        isoate.NearestNeighborMatching: {},
        isoate.RadiusMatching: {"radius": 0.05},
        isoate.Stratification: {},
    }.items()
}
EVERY_FIT = QUESTIONS | TEXTBOOK


def study(name, chosen, n, rng):
    """Return a question, a sample, its covariates and the keywords of some chosen options."""
    question = EVERY_FIT[name]
    data = population.observed(n, rng, chosen)
    if "missing outcomes" in chosen:
        data = population.with_missing_outcomes(data)
    if "missing='indicator'" in chosen:
        data["spare"] = data.spare.mask(rng.random(len(data)) < 0.2 + 0.1 * data.x)
    if question.build is Panel:
        data = population.in_four_years(data, rng, chosen)
        if "never" in chosen or "repeated cross-sections" in chosen:
            data["on"] = data.code if "never" in chosen else data.start
    if "treated" in chosen:
        column = question.left_side.replace("~", "").replace("|", "").split()[-1]
        data[column] = data[column].replace({0: "usual", 1: "given"})

    covariates = ["x", "g"]
    covariates += [] if chosen & {"exact", "score"} else ["C(site)"]  # else they allow for it
    covariates += ["spare"] if chosen & {"missing='indicator'", "imputed data"} else []
    covariates += ["apart"] if data.apart.any() else []
    data.attrs["lowest x"] = -1 if "subset" in chosen else -np.inf
    options = {
        key: value(data, rng) if callable(value) else value
        for key, value in keywords_of(chosen).items()
    }
    if "cause" in chosen:
        options["event"] = "status"
    if "imputed data" in chosen:
        data = [data.assign(spare=data.spare + rng.normal(size=len(data))) for _ in range(2)]
    return question, data, " + ".join(covariates), options


def answer(name, chosen, n, rng):
    question, data, covariates, options = study(name, chosen, n, rng)
    return question.answer(data, covariates, **options)


def true_values(name, chosen, estimates):
    """Return the truth for each of some estimates' names that has one."""
    moves_the_truth = {"target", "subset", "entry", "cause"}
    chosen = frozenset(
        x for x in chosen if x in moves_the_truth or x.startswith(("estimand", "method"))
    )
    found = {}
    for label in estimates:
        measure, _, subgroup = label.removesuffix("]").removesuffix(": 1 vs 0").partition(" [g=")
        known = _truths(name, chosen, int(subgroup) if subgroup else None)
        is_effect = measure in ("ATE", "ATT", "ATC", "ATO", "statistic", "y")
        if (key := "effect" if is_effect else measure) in known:
            found[label] = known[key]
    return found


@cache
def _truths(name, chosen, subgroup):
    question = QUESTIONS[name]
    rows = population.everyone(chosen & {"estimand='atc'", "entry"})
    weights = shares(rows, chosen, question.estimand)
    if subgroup is not None:
        weights *= rows.g.to_numpy() == subgroup
    return question.truth(rows, weights, *([True] if "cause" in chosen else []))
