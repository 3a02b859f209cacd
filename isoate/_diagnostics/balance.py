"""Compare the arms' covariates before and after matching, by MatchIt's definitions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import check_finite
from isoate._data.columns.source import Source, common_index
from isoate._data.formula.covariates import Covariates, TermCovariates, array_covariates
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import read_terms
from isoate._data.sample import Sample
from isoate._inference.record import Fit
from isoate._util.arrays import Flags, Floats, value_count_up_to_three
from isoate._util.notes import announce, counted, listed
from isoate.exceptions import DataError, FormulaError

DENOMINATORS = {
    "ate": "the root of the two arms' mean variance",
    "att": "the treated arm's standard deviation",
    "atc": "the control arm's standard deviation",
}
_STATISTICS = ("mean_treated", "mean_control", "smd", "variance_ratio", "ks")


def balance_table(
    sample: Sample, fit: Fit, extra: Mapping[str, Floats] | None = None, with_ks: bool = True
) -> pd.DataFrame:
    """Describe each design column, and any extra ones."""
    columns = dict(zip(sample.design.names, sample.design.columns, strict=True))
    before = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    stages = [_by_arm(weights, sample.treated) for weights in (before, fit.matching_weights)]
    rows = {
        name: _describe(values, stages, fit.estimand, with_ks)
        for name, values in {**columns, **(extra or {})}.items()
    }
    names = [f"{statistic}_{stage}" for stage in ("before", "after") for statistic in _STATISTICS]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=names)
    table.attrs["notes"] = [
        f"SMD is the treated mean less the control mean, over {DENOMINATORS[fit.estimand]} "
        "before matching. The variance ratio is treated over control. KS is the largest gap "
        "between the arms' distribution functions."
    ]
    return table


def extra_columns(
    sample: Sample, terms: Any, data: Any, names: Mapping[str, Any]
) -> dict[str, Floats]:
    """Evaluate terms outside the model on the sample's rows."""
    rows, given = sample.rows.positions, sample.rows.given
    covariates: Covariates
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        terms = " + ".join(terms)
    if not isinstance(terms, str):
        _check_rows(
            "terms",
            common_index({"terms": terms}),
            isinstance(terms, pd.Series | pd.DataFrame),
            given,
        )
        covariates = array_covariates("terms", terms, prefix="z")
    elif data is None and sample.source is None:
        rows, parsed = None, read_terms(terms)
        try:
            covariates = TermCovariates(parsed, Scope(_own_columns(sample), names))
        except FormulaError as error:
            raise FormulaError(
                f"{error} This result holds only its model's covariates; pass the table that "
                "it was fitted on as data=."
            ) from None
    else:
        source = sample.source if data is None and sample.source else Source(data)
        _check_rows("data", source.index, source.labelled, given)
        covariates = TermCovariates(read_terms(terms), Scope(source, names))
    gaps = {n: (m if rows is None else m[rows]).sum() for n, m in covariates.missing().items()}
    if found := [f"{name}: {count:,}" for name, count in gaps.items() if count]:
        raise DataError(
            "terms must be complete on the rows that the model used; found missing values "
            f"({listed(found, quote=False)}). Fill them in, and check their indicator too."
        )
    coded = covariates.code(rows)
    announce(coded.notes)
    for name, values in zip(coded.names, coded.matrix, strict=True):
        check_finite(name, values)
    return dict(zip(coded.names, coded.matrix, strict=True))


def _own_columns(sample: Sample) -> Source:
    if sample.encoder.columns:
        return sample.encoder.stored_source()
    return Source(dict(zip(sample.design.names, sample.design.columns, strict=True)))


def _check_rows(role: str, index: pd.Index, labelled: bool, given: pd.Index) -> None:
    if len(index) != len(given) or (labelled and not index.equals(given)):
        raise DataError(
            f"{role} must have the {counted(len(given))} that the model was given, with the "
            f"same index in the same order; found {counted(len(index))}"
            f"{' with another index' if len(index) == len(given) else ''}."
        )


def _by_arm(weights: Floats, treated: Flags) -> Floats:
    """Return a row of weights for each arm that sums to 1."""
    split = np.array([weights * ~treated, weights * treated])
    return split / split.sum(axis=1, keepdims=True)


def _describe(values: Floats, stages: list[Floats], estimand: str, with_ks: bool) -> list[float]:
    distinct = value_count_up_to_three(values)
    center = np.clip(values.mean(), values.min(), values.max())
    centered = values - center
    if with_ks:
        order = values.argsort()
        last_of_ties = np.append(np.diff(values[order]) > 0, True)
    figures, scale = [], None
    with np.errstate(divide="ignore", invalid="ignore"):
        for weights in stages:
            means = weights @ centered
            variances = (weights * (centered - means[:, None]) ** 2).sum(axis=1)
            variances[variances < 1e-24 * (centered @ centered) / len(values)] = 0.0
            if distinct > 2:  # a binary column's variance is p(1 - p)
                variances /= 1 - (weights**2).sum(axis=1)
            if scale is None:
                own = {"ate": variances.mean(), "att": variances[1], "atc": variances[0]}
                scale = np.sqrt(own[estimand] or variances.mean())
            gaps = (weights[1] - weights[0])[order].cumsum()[last_of_ties] if with_ks else np.nan
            figures += [
                means[1] + center,
                means[0] + center,
                (means[1] - means[0]) / scale if distinct > 1 else 0.0,
                variances[1] / variances[0] if distinct > 2 else np.nan,
                np.abs(gaps).max(),
            ]
    return figures
