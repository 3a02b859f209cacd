"""Programs written against a release, and the figures that each one reads."""

import inspect

import numpy as np

import isoate

FORMULA = "wt82_71 ~ qsmk | sex + center(age) + np.log(wt71)"
SURVEY = {"weights": "smokeyrs", "groups": "smokeintensity"}
PAPER = {"flexible": False}  # the upgrade step, for a program that is to keep its figures
MODELS = {
    "isotonic": (isoate.IsotonicMatching, PAPER),
    "isotonic_survey": (isoate.IsotonicMatching, {**PAPER, **SURVEY, "adjust": "age + wt71"}),
    "isotonic_att": (isoate.IsotonicMatching, {**PAPER, "estimand": "att", "adjust": True}),
    "isotonic_trim": (isoate.IsotonicMatching, {**PAPER, "boundary": 2, "no_overlap": "trim"}),
    "nearest": (isoate.NearestNeighborMatching, {"n_matches": 2}),
    "radius": (isoate.RadiusMatching, {**SURVEY, "radius": 0.01}),
    "strata": (isoate.Stratification, {**SURVEY, "n_strata": 4, "estimand": "atc"}),
    "ipw": (isoate.IPW, {**SURVEY, "link": "probit"}),
    "aipw": (isoate.AIPW, {**SURVEY, "outcome_model": "age + sex"}),
    "aipw_folds": (isoate.AIPW, {"folds": 3, "estimand": "att"}),
}
PICKLED_MODELS = "isotonic_survey", "nearest", "radius", "strata", "aipw_folds"
VALUES = (
    "params", "bse", "bse_bootstrap", "pvalues", "bootstrap_draws", "propensity",
    "matching_weights", "influence", "blocks", "index_values", "index_params", "index_bse",
    "variance_components", "adjusted_effect", "end_size", "nobs", "n_dropped", "n_trimmed",
)  # fmt: skip
TABLES = ("conf_int", "cov_params", "overlap", "block_table")


def data():
    frame = isoate.datasets.load_nhefs().head(150).set_index("seqn")
    frame["sex"] = frame["sex"].map({0: "male", 1: "female"})
    frame.loc[frame.index[3], "age"] = None
    return frame


def model(name):
    estimator, options = MODELS[name]
    return estimator.from_formula(FORMULA, data(), **options)


def fitted(built):
    return built.fit(n_boot=0 if isinstance(built, isoate.NearestNeighborMatching) else 12, rng=1)


def first_stages():
    frame = data().dropna()
    return {
        "score": isoate.uc_isotonic(frame["qsmk"], frame["age"], weights=frame["smokeyrs"]),
        "index": isoate.monotone_index(frame["qsmk"], frame[["age", "wt71"]]),
        "index_labels": isoate.monotone_index(frame["qsmk"], frame[["age", "sex"]]),
    }


BY_DF = "df", "pvalues", "conf_int"
"""Figures of a new fit that move with its degrees of freedom, which now come from the weights."""
ERRORS = (
    "bse", "bse_analytic", "bse_bootstrap", "bootstrap_draws", "cov_params", "variance_components",
)  # fmt: skip


def moved_by_the_rule(results, released, has_few_units):
    """Name the figures that the rule for few units moves, and hold the errors near the old ones."""
    if not has_few_units:
        return BY_DF
    assert (np.abs(np.log(results.bse / released["bse"])) < 0.4).all()
    return (*BY_DF, *ERRORS, "decomposition", "ratios")


def figures(results):
    found = {name: getattr(results, name) for name in VALUES if hasattr(results, name)}
    found |= {name: getattr(results, name)() for name in TABLES if hasattr(results, name)}
    found["overlap"] = found["overlap"].iloc[:, :7]
    found["balance"] = results.balance().loc[results.model.exog_names]
    return {name: np.asarray(value, dtype=float).tolist() for name, value in found.items()}


def first_stage_figures(name, stage):
    columns = {"score": "age", "index": ["age", "wt71"], "index_labels": ["age", "sex"]}[name]
    names = "score", "blocks", "params", "index", "increasing", "end_size", "steps"
    found = {each: getattr(stage, each) for each in names if hasattr(stage, each)}
    found["predict"] = stage.predict(data()[columns].tail(30))
    return {each: np.asarray(value, dtype=float).tolist() for each, value in found.items()}


def signatures():
    """Each public function, class and member, with its parameters' names, kinds and defaults."""
    found = {}
    for module in (isoate, isoate.simulation, isoate.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            has_constructor = inspect.isfunction(value) or hasattr(value, "from_formula")
            found[path] = _parameters(value) if has_constructor else None
            if inspect.isclass(value) and not issubclass(value, Exception | str):
                for member in (each for each in dir(value) if not each.startswith("_")):
                    attribute = getattr(value, member)
                    is_call = inspect.isroutine(attribute) and not hasattr(attribute, "attrname")
                    found[f"{path}.{member}"] = _parameters(attribute) if is_call else None
    return found


def _parameters(function):
    return [
        f"{each.name} {each.kind.name} {'required' if each.default is each.empty else each.default}"
        for each in inspect.signature(function).parameters.values()
    ]
