"""Read the results of isoate, statsmodels, pyfixest and DoubleML, without importing the last three.

pyfixest has no public accessor for a fit's clusters, weights or fixed effects, and DoubleML none
for its data. The table must say where columns differ in these, so private attributes are read. If
one is renamed, `read_result` raises an error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet
from isoate._report.labels import variable_and_level
from isoate._report.tables.columns import DIFFERENCE, NONE, Entry, ResultColumn, own_column
from isoate._util.findings import counted
from isoate.exceptions import OptionError

_REGRESSION = "Coefficient"
_IV = "IV coefficient"
_SCALES = {
    **dict.fromkeys(["ols", "wls", "gls", "glsar", "rlm", "mixedlm", "iv2sls"], DIFFERENCE),
    **dict.fromkeys(["identity", "feols", "gaussian"], DIFFERENCE),
    **dict.fromkeys(["poisson", "fepois", "negativebinomial", "log"], "Log ratio"),
    **dict.fromkeys(["logit", "conditionallogit"], "Log odds ratio"),
    "probit": "Probit index",
    "phreg": "Log hazard ratio",
    "quantreg": "Quantile difference",
}
_DOUBLE_ML_DIFFERENCES = ("IRM", "PLR", "PLIV", "IIVM")


def read_result(name: str, result: Any, se: str | None, alpha: float) -> ResultColumn:
    """Convert a fitted model to a table's column, or raise an ``OptionError`` that says why not."""
    estimates = getattr(result, "_estimates", None)
    if isinstance(estimates, EstimateSet):
        return own_column(estimates, result._metadata, se, alpha)
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    reader = _pyfixest if "pyfixest" in packages else _statsmodels
    reader = _double_ml if "doubleml" in packages else reader
    reader = {"MICEResults": _mice, "DoubleMLAPOS": _potential_means}.get(
        type(result).__name__, reader
    )
    try:
        return reader(name, result, alpha)
    except OptionError:
        raise
    except (AttributeError, TypeError, ValueError, KeyError, NotImplementedError) as error:
        raise _unreadable_error(name, result, f", which cannot be read: {error}") from error


def _unreadable_error(name: str, result: object, cause: str) -> OptionError:
    return OptionError(
        "compare takes fitted results of isoate, statsmodels, pyfixest or DoubleML; "
        f"{name!r} is a {type(result).__name__}{cause}"
    )


def _statsmodels(name: str, result: Any, alpha: float) -> ResultColumn:
    if not all(hasattr(result, each) for each in ("params", "bse", "pvalues", "conf_int")):
        advice = " Call fit() first." if hasattr(result, "fit") else ""
        advice = " Call effect() first." if hasattr(result, "effects") else advice
        raise _unreadable_error(name, result, f".{advice}")
    if np.ndim(result.params) != 1:
        raise _unreadable_error(
            name,
            result,
            ", with a set of coefficients for each of several equations, as a multinomial logit "
            "has. Fit one binary model for each contrast.",
        )
    model: Any = getattr(result, "model", None)
    terms = list(result.params.index if isinstance(result.params, pd.Series) else model.exog_names)
    link = getattr(getattr(model, "family", None), "link", model)
    weights = [getattr(model, each, None) for each in ("weights", "freq_weights", "var_weights")]
    is_weighted = type(model).__name__ in ("WLS", "GLM", "GEE") and any(
        each is not None and np.ptp(each) > 0
        # A GLM's own "weights" are those of its last iteration.
        for each in weights[type(model).__name__ == "GLM" :]
    )
    is_clustered = getattr(result, "cov_type", "") == "cluster" or (
        type(model).__name__ in ("GEE", "PHReg") and model.groups is not None
    )
    outcome = getattr(model, "endog_names", "")
    not_contrasts = _non_contrast_terms(model, terms)
    if isinstance(outcome, list):  # a binomial GLM with two outcome columns
        outcome = outcome[0]
        # statsmodels models the first column, such as sick[False], so the sign may be reversed.
        if variable_and_level(outcome)[1] or np.any(getattr(model, "n_trials", 1) != 1):
            not_contrasts = frozenset(terms)
        outcome = " = ".join(filter(None, variable_and_level(outcome)))
    traits = {
        "Outcome": variable_and_level(str(outcome))[0],
        "Estimand": _IV if hasattr(model, "instrument") else _REGRESSION,
        "Scale": _SCALES.get(type(link).__name__.lower(), "Model's own"),
        "Weights": "Yes" if is_weighted else NONE,
        "Clustered by": "Yes" if is_clustered else NONE,
        "Adjustment": _count_controls(terms),
    }
    sizes = {"N": int(result.nobs if hasattr(result, "nobs") else len(model.endog))}
    groups = getattr(result, "n_groups", ())
    if np.ndim(groups) == 0:
        sizes["Clusters"] = int(groups)  # type: ignore[arg-type]
    figures = result.params, result.bse, result.pvalues, result.conf_int(alpha)
    entries = _entries(terms, figures, traits, sizes["N"])
    return ResultColumn(entries, sizes, not_contrasts=not_contrasts)


def _non_contrast_terms(model: Any, terms: Sequence[str]) -> frozenset[str]:
    """Return the terms whose coefficients are not differences between groups.

    With an intercept, there are none. If some columns add up to a constant, as a full set of
    dummies does, their coefficients are levels. With no constant at all, no coefficient is a
    difference.
    """
    if getattr(model, "exog", None) is None:  # as after remove_data()
        return frozenset(() if {"Intercept", "const"} & set(terms) else terms)
    exog = np.asarray(model.exog, dtype=float)
    if ((np.ptp(exog, axis=0) == 0) & (exog[0] != 0)).any():
        return frozenset()
    combination = np.linalg.lstsq(exog, np.ones(len(exog)), rcond=None)[0]
    if not np.allclose(exog @ combination, 1):
        return frozenset(terms)
    is_used = np.abs(combination) * np.abs(exog).max(axis=0) > 1e-6
    return frozenset(term for term, used in zip(terms, is_used, strict=False) if used)


def _mice(name: str, result: Any, alpha: float) -> ResultColumn:
    """Read the pooled estimates, and describe the model by the first imputation's fit."""
    pooling = result.model
    terms = list(result.exog_names)
    column = _statsmodels(name, pooling.results_list[0], alpha)
    first = next(iter(column.entries.values()))
    figures = result.params, result.bse, result.pvalues, result.conf_int(alpha)
    return replace(column, entries=_entries(terms, figures, first.traits, first.nobs))


def _pyfixest(name: str, result: Any, alpha: float) -> ResultColumn:
    if hasattr(result, "all_fitted_models"):
        raise _unreadable_error(name, result, ", which holds several models. Pass its to_list().")
    terms = list(result.coef().index)
    clusters = result._is_clustered and result._clustervar
    adjustment = [_count_controls(terms), *(["fixed effects"] if result._has_fixef else [])]
    method = result._method.removeprefix("feglm-").partition("_")[0]
    traits = {
        "Outcome": str(result._depvar),
        "Estimand": _IV if result._is_iv else _REGRESSION,
        "Scale": _SCALES.get(method, "Model's own"),
        "Weights": result._weights_name or NONE,
        "Clustered by": ", ".join(clusters) if clusters else NONE,
        "Adjustment": ", ".join(adjustment).replace(f"{NONE}, f", "F"),
    }
    sizes = {"N": int(result._N)} | ({"Clusters": int(min(result._G))} if clusters else {})
    figures = result.coef(), result.se(), result.pvalue(), result.confint(alpha=alpha)
    levels = frozenset(() if "Intercept" in terms or result._has_fixef else terms)
    return ResultColumn(_entries(terms, figures, traits, sizes["N"]), sizes, not_contrasts=levels)


def _double_ml(name: str, result: Any, alpha: float) -> ResultColumn:
    if result.framework is None:
        raise _unreadable_error(name, result, ". Call fit() first.")
    data = result._dml_data
    model = type(result).__name__.removeprefix("DoubleML")
    limits = result.confint(level=1 - alpha)
    clusters = getattr(data, "cluster_cols", None)
    estimands = {"ATE": "ATE", "ATTE": "ATT", "LATE": "LATE"}
    traits = {
        "Outcome": str(data.y_col),
        "Estimand": estimands.get(result.score, _REGRESSION if model == "PLR" else model),
        "Scale": DIFFERENCE if model in _DOUBLE_ML_DIFFERENCES else "Model's own",
        "Weights": _double_ml_weights(result),
        "Clustered by": ", ".join(clusters) if clusters else NONE,
        "Adjustment": "Learners",
    }
    figures = result.coef, result.se, result.pval, limits
    return ResultColumn(
        _entries(list(limits.index), figures, traits, data.n_obs), {"N": data.n_obs}
    )


def _potential_means(name: str, result: Any, alpha: float) -> ResultColumn:
    """Read DoubleMLAPOS as each level's contrast with the lowest."""
    if result.framework is None:
        raise _unreadable_error(name, result, ". Call fit() first.")
    data = result._dml_data
    lowest = min(result.treatment_levels)
    others = [level for level in result.treatment_levels if level != lowest]
    contrast = result.causal_contrast(reference_levels=lowest)
    traits = {
        "Outcome": str(data.y_col),
        "Estimand": "ATE",
        "Scale": DIFFERENCE,
        "Weights": _double_ml_weights(result),
        "Clustered by": ", ".join(getattr(data, "cluster_cols", None) or [NONE]),
        "Adjustment": "Learners",
    }
    terms = [f"{data.d_cols[0]}[T.{level:g}]" for level in others]
    figures = contrast.thetas, contrast.ses, contrast.pvals, contrast.confint(level=1 - alpha)
    entries = _entries(terms, figures, traits, data.n_obs)
    # With more levels, the lowest need not be our control.
    unsure = frozenset(terms if len(np.unique(data.d)) > 2 else ())
    return ResultColumn(entries, {"N": data.n_obs}, not_contrasts=unsure)


def _double_ml_weights(result: Any) -> str:
    """Say whether the model has unequal weights. Only some of DoubleML's models take any."""
    weights = getattr(result, "weights", None)
    if isinstance(weights, dict):
        weights = weights["weights"]
    return "Yes" if weights is not None and np.ptp(weights) > 0 else NONE


def _count_controls(terms: Sequence[object]) -> str:
    """Describe the number of regressors other than the intercept and the treatment."""
    others = sum(term not in ("Intercept", "const") for term in terms) - 1
    return counted(others, "column") if others > 0 else NONE


def _entries(
    terms: Sequence[object], figures: Sequence[Any], traits: dict[str, str], nobs: int
) -> dict[str, Entry]:
    """Make an entry for each term. ``figures`` are coefficients, errors, p-values and limits."""
    rows = np.column_stack([np.asarray(each, dtype=float) for each in figures])
    return {
        str(term): Entry(str(term), value, {"own": error}, pvalue, (low, high), traits, nobs)
        for term, (value, error, pvalue, low, high) in zip(terms, rows, strict=True)
    }
