"""Each option, as the keywords that a user would type, and the population that it chooses."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from isoate._designs.matched_sample import METHODS
from tests.combinations.population import END, people

DRAWS = {"cov_type": "bootstrap", "n_boot": 40}


@dataclass(frozen=True)
class Option:
    """A keyword's value may be a function of the data and the generator.

    An option comes with those that it ``needs``. The effect is for everyone, weighted by ``share``.
    """

    keywords: dict = field(default_factory=dict)
    needs: tuple = ()
    share: Callable = lambda rows: 1.0


def target_rows(data, rng, is_selected):
    """Another population has a higher x. A survey of it may say so by weights."""
    rows = people(2 * len(data), rng).assign(apart=0, home=lambda x: x.index)
    rows["block"] = rng.permutation(len(rows)) % data.block.nunique()
    rows["stands_for"] = expit(rows.x)
    rows = rows[rows.x > data.attrs["lowest x"]]
    return rows[rng.random(len(rows)) < rows.stands_for] if is_selected else rows[::2]


OPTIONS = {
    "estimand='att'": Option({"estimand": "att"}, share=lambda x: x.p),
    "estimand='atc'": Option({"estimand": "atc"}, share=lambda x: 1 - x.p),
    "estimand='ato'": Option({"estimand": "ato"}, share=lambda x: x.p * (1 - x.p)),
    "flexible=False": Option({"flexible": False}),
    **{f"method={name!r}": Option({"method": name}) for name in METHODS if name != "isotonic"},
    "caliper": Option({"caliper": 0.5}, ("method='nearest'",)),
    "replace": Option({"replace": True}, ("method='nearest'",)),
    "ratio": Option({"ratio": 2}, ("method='nearest'",)),
    "treated": Option({"treated": "given"}),
    "weights": Option({"weights": "weight"}),
    "groups": Option({"groups": "home"}),
    "two-way groups": Option({"groups": ["home", "doctor"]}, ("groups",)),
    "survey_strata": Option({"survey_strata": "region", "single_unit": "adjust"}, ("groups",)),
    "exact": Option({"exact": "site"}),
    "small exact strata": Option({"exact": "block"}),
    "trim": Option({"trim": 0.01}),
    "no_overlap='trim'": Option({"no_overlap": "trim"}),
    "boundary": Option({"boundary": "smaller-arm"}),
    "adjust": Option({"adjust": "x + spare"}),
    "missing='indicator'": Option({"missing": "indicator"}),
    "missing outcomes": Option(),
    "censoring": Option({"censoring": "x + spare"}, ("missing outcomes",)),
    "score": Option({"score": "p"}),
    "target": Option(
        {"target": lambda data, rng: target_rows(data, rng, True)}, share=lambda x: expit(x.x)
    ),
    "target_weights": Option(
        {"target": lambda data, rng: target_rows(data, rng, False), "target_weights": "stands_for"},
        ("target",),
    ),
    "subset": Option({"subset": lambda data, _: data.x > -1}, share=lambda x: x.x > -1),
    "imputed data": Option(),
    "by": Option({"by": "g"}),
    "each": Option({"each": ["g"]}),
    "cov_type='bootstrap'": Option(DRAWS),
    "entry": Option({"entry": "entry"}),
    "cause": Option({"cause": 1, "censored": 0}),
    "periods": Option({"periods": [0, 1, END]}),
    "repeated cross-sections": Option({"unit": None}),
    "comparison": Option({"comparison": "not-yet"}),
    "anticipation": Option({"anticipation": 1}),
    "window": Option({"window": (-1, 1)}),
    "never": Option({"never": -1}),
    "reversal": Option({"reversal": "keep"}),
    "outcomes": Option({"outcomes": ["spare"]}),
}


def with_needs(*names):
    return frozenset({*names, *(other for name in names for other in OPTIONS[name].needs)})


def keywords_of(chosen):
    """An option's keywords take the place of those of the options that it needs."""
    in_order = sorted(chosen, key=lambda name: (len(OPTIONS[name].needs), name))
    return {key: value for name in in_order for key, value in OPTIONS[name].keywords.items()}


def can_be_typed(chosen):
    """Tell whether no keyword is given two values."""
    needed = {other for name in chosen for other in OPTIONS[name].needs}
    keys = [key for name in chosen for key in OPTIONS[name].keywords]
    replaced = [
        key
        for name in chosen - needed
        for other in OPTIONS[name].needs
        for key in OPTIONS[name].keywords.keys() & OPTIONS[other].keywords.keys()
    ]
    return len(keys) - len(replaced) == len(set(keys))


def shares(rows, chosen, estimand):
    """Return each person's weight in the population of the effect."""
    if not any(name.startswith("estimand") for name in chosen):
        method = METHODS[keywords_of(chosen).get("method", "isotonic")]
        is_att = "att" in (estimand, method.options["estimand"])
        chosen = chosen | ({"estimand='att'"} if is_att else set())
    weights = np.ones(len(rows))
    for name in chosen:
        weights *= np.asarray(OPTIONS[name].share(rows))
    return weights
