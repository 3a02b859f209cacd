"""Describe the arms: their counts, and their covariates' balance by MatchIt's definitions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from isoate._checks.overlap import ARMS, overlap_table
from isoate._data.columns.read import check_finite, read_column
from isoate._data.columns.source import Source, common_index
from isoate._data.formula.coding import Covariates, TermCovariates, array_covariates
from isoate._data.formula.factors import Scope
from isoate._data.formula.parse import read_terms
from isoate._data.sample import Sample
from isoate._data.variables import Variable, Variables, formula_variables
from isoate._inference.metadata import FitMetadata
from isoate._matching.options import ESTIMANDS
from isoate._records.rows import FitArrays
from isoate._util.arrays import (
    Flags,
    Floats,
    Ints,
    is_zero_one,
    ratio,
    value_count_up_to_three,
    weighted_means,
)
from isoate._util.findings import Finding, announce, counted, listed
from isoate.exceptions import BalanceWarning, DataError, FormulaError

_Column = TypeVar("_Column")
_STATISTICS = {
    "mean_treated": "Treated mean",
    "mean_control": "Control mean",
    "smd": "SMD",
    "variance_ratio": "Variance ratio",
    "ks": "KS",
}
_LARGE_DIFFERENCE = 0.25
_LEVEL = 0.05
_ROUNDING = 1e-14  # of a column's squared range


def balance_table(
    sample: Sample,
    weights: Floats,
    estimand: str,
    extra: Mapping[str, Floats] | None = None,
    with_ks: bool = True,
) -> pd.DataFrame:
    """Describe each design column, every level of a category, and any extra columns."""
    before = sample.given_weights
    stages = np.array([by_arm(each, sample.treated) for each in (before, weights)])
    columns = described_columns(sample, stages)
    columns |= {name: (values, stages) for name, values in (extra or {}).items()}
    rows = {name: describe(*column, estimand, with_ks) for name, column in columns.items()}
    headings = {
        f"{statistic}_{stage}": f"{heading} {stage}"
        for stage in ("before", "after")
        for statistic, heading in _STATISTICS.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", float, list(headings))
    note = (
        f"SMD is the treated mean less the control mean, over {denominator(estimand)} before "
        "matching. The variance ratio is treated over control. KS is the largest gap between the "
        "arms' distribution functions."
    )
    fixed = [name for name in headings if name.startswith(("smd", "ks"))]
    table.attrs = {"notes": [note], "headings": headings, "fixed": fixed}
    return table


def standardised_differences(sample: Sample, weights: Floats, estimand: str) -> Floats:
    """Return the SMDs of `balance_table`, leaving out the columns of exact strata."""
    stages = np.array([by_arm(each, sample.treated) for each in (sample.given_weights, weights)])
    strata = {variable.code for variable in sample.exact.variables} if sample.exact else set()
    variables = [each for each in sample.variables if each.code not in strata]
    in_target = ESTIMANDS[estimand].needs_match
    differences = []
    for values, own in described_columns(replace(sample, variables=variables), stages).values():
        centred = values - values.mean()
        before, after = own @ centred
        variances = own[0] @ centred**2 - before**2
        variances[variances < _ROUNDING * np.ptp(values) ** 2] = 0.0
        differences.append(ratio(after[1] - after[0], _scale(variances, in_target)))
    return np.array(differences)


def _scale(variances: Floats, in_target: Flags) -> float:
    """Return the SMD's denominator: the root mean variance of the target's arms, or of both."""
    return np.sqrt(variances @ in_target / max(in_target.sum(), 1) or variances.mean())


def beside_target(arrays: FitArrays) -> tuple[Sample, Flags, Floats, Floats, Floats]:
    """Return (sample, treated, weights before, weights after, target weights).

    If there is an external target population, its rows are appended, with zero weight in both arms.
    """
    sample = arrays.sample
    by_row = sample.treated, sample.given_weights, arrays.weights()
    both = sample.with_target
    if both is None:
        return sample, *by_row, arrays.target()
    treated, before, after = (np.pad(each, (0, both.n_rows - sample.n_rows)) for each in by_row)
    return both, treated, before, after, both.row_weights * ~both.treated


def population_balance(arrays: FitArrays, arm: int = 1) -> pd.DataFrame:
    """Compare one arm, before and after matching, with the target population."""
    sample, treated, before, after, target = beside_target(arrays)
    weights = np.array([target, before * (treated == arm), after * (treated == arm)])
    weights /= weights.sum(axis=1, keepdims=True)
    rows = {}
    for name, (values, own) in described_columns(sample, weights).items():
        overall, *means = own @ values
        spread = np.sqrt(own[0] @ (values - overall) ** 2)
        rows[name] = [overall, *means, *((np.array(means) - overall) / spread)]
    headings = {"mean_all": "Mean of all", "mean_before": "Mean before", "mean_after": "Mean after"}
    headings |= {"smd_before": "SMD before", "smd_after": "SMD after"}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(headings))
    note = "SMD is the arm's mean less that of all rows, over the standard deviation of all rows."
    table.attrs = {"notes": [note], "headings": headings, "fixed": ["smd_before", "smd_after"]}
    return table


def by_level(tables: Mapping[Any, pd.DataFrame], treatment: str) -> pd.DataFrame:
    """Stack a table of each of the treatment's levels, with its notes and headings."""
    stacked = pd.concat(tables, names=[treatment])
    stacked.attrs = dict(next(iter(tables.values())).attrs)
    return stacked


def described_columns(sample: Sample, weights: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Return (values, weights) for each design column and each level of a category.

    A level with no column of its own is reduced to the values (0, 1) and their total weights, so
    that thousands of exact strata do not need an array of rows each.
    """

    def two_points(variable: Variable) -> list[tuple[Floats, Floats]]:
        codes = variable.values.astype(np.intp)
        count = len(variable.levels or ())
        inside = np.apply_along_axis(lambda each: np.bincount(codes, each, count), -1, weights)
        totals = np.stack([inside.sum(axis=-1, keepdims=True) - inside, inside], axis=-1)
        return [(np.arange(2.0), totals[..., code, :]) for code in range(count)]

    design = sample.design
    columns = {n: (values, weights) for n, values in zip(design.names, design.columns, strict=True)}
    return with_all_levels(columns, sample.variables, two_points)


def denominator(estimand: str) -> str:
    """Say what a standardised difference is divided by."""
    controls, treated = ESTIMANDS[estimand].needs_match
    if controls == treated:
        return "the root of the two arms' mean variance"
    return f"the {'treated' if treated else 'control'} arm's standard deviation"


def with_all_levels(
    columns: dict[str, _Column],
    variables: Variables,
    of_levels: Callable[[Variable], Sequence[_Column]],
) -> dict[str, _Column]:
    """Insert the levels that a category's coding omits, such as its reference level.

    ``of_levels`` gives a column for each level of a variable.
    """
    items = list(columns.items())
    for variable in variables:
        if not variable.levels or isinstance(variable.levels[0], bool) or len(variable.levels) < 2:
            continue
        names = [name for name, _ in items]
        starts = (f"{variable.name}[", f"{variable.code}[")
        at = next((at for at, name in enumerate(names) if name.startswith(starts)), len(names))
        by_code = at < len(names) and names[at].startswith(starts[1])
        factor = variable.code if by_code else variable.name
        level_names = (f"{factor}[T.{level}]" for level in variable.levels)
        known = set(names)
        levels = zip(level_names, of_levels(variable), strict=True)
        items[at:at] = [(name, column) for name, column in levels if name not in known]
    return dict(items)


def _indicators(variable: Variable) -> list[Floats]:
    return [(variable.values == code) * 1.0 for code in range(len(variable.levels or ()))]


def extra_columns(
    sample: Sample, terms: Any, data: Any, names: Mapping[str, Any]
) -> dict[str, Floats]:
    """Evaluate terms outside the model on the sample's rows."""
    rows = sample.rows.positions
    given = sample.rows.given
    covariates: Covariates
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        terms = " + ".join(terms)
    if not isinstance(terms, str):
        is_labelled = isinstance(terms, pd.Series | pd.DataFrame)
        _check_rows("terms", common_index({"terms": terms}), is_labelled, given)
        covariates = array_covariates("terms", terms, prefix="z")
    elif data is None and sample.source is None:
        rows = None
        parsed = read_terms(terms)
        try:
            covariates = TermCovariates(parsed, Scope(own_columns(sample), names))
        except FormulaError as error:
            raise FormulaError(
                f"{error} This result holds only its model's covariates; pass the table that "
                "it was fitted on as data=."
            ) from None
    else:
        source = sample.source if data is None and sample.source else Source(data)
        _check_rows("data", source.index, source.labelled, given)
        if data is not None:
            _check_same_rows(sample, source)
        covariates = TermCovariates(read_terms(terms), Scope(source, names))
    gaps = {n: (m if rows is None else m[rows]).sum() for n, m in covariates.missing().items()}
    found = [f"{name}: {count:,}" for name, count in gaps.items() if count]
    if found:
        raise DataError(
            "terms must be complete on the rows that the model used; found missing values "
            f"({listed(found, quote=False)}). Fill them in, and check their indicator too."
        )
    coded = covariates.code(rows)
    announce(coded.notes)
    for name, values in zip(coded.names, coded.matrix, strict=True):
        check_finite(name, values)
    columns = dict(zip(coded.names, coded.matrix, strict=True))
    if isinstance(covariates, TermCovariates):
        variables = formula_variables(covariates.coder, covariates.kept_columns(rows))
        main_effects = [name for name in columns if ":" not in name]
        alone = [x for x in variables if any(n.startswith(f"{x.name}[") for n in main_effects)]
        return with_all_levels(columns, alone, _indicators)
    return columns


def _check_same_rows(sample: Sample, source: Source) -> None:
    """Check the table by its values, since a sorted table with a reset index looks unchanged."""
    stored = sample.encoder.columns or {
        name: read_column(name, values)
        for name, values in zip(sample.design.names, sample.design.columns, strict=True)
    }
    for key, column in stored.items():
        if source.find(key) is None or key in sample.encoder.fills:
            continue
        given = read_column(column.name, source.column(source.find(key))).take(
            sample.rows.positions
        )
        ours, theirs = (np.asarray(each.values, dtype=object) for each in (column, given))
        changed = np.count_nonzero(ours != theirs)
        if changed:
            raise DataError(
                f"data must hold the rows that the model was given, in the same order; "
                f"{column.name!r} differs in {counted(changed)}. Was the table sorted or edited?"
            )


def own_columns(sample: Sample) -> Source:
    """Return the covariates that a sample holds, as a table."""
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


def by_arm(weights: Floats, treated: Flags) -> Floats:
    """Return weights of shape (2, n), normalised to sum to 1 within each arm."""
    split = np.array([weights * ~treated, weights * treated])
    return split / split.sum(axis=1, keepdims=True)


def describe(values: Floats, stages: Iterable[Floats], estimand: str, with_ks: bool) -> list[float]:
    """Return five figures for each stage: two means, the SMD, the variance ratio and KS.

    A stage is an array from `by_arm`. Every SMD has the first stage's denominator, as in MatchIt.
    """
    distinct = value_count_up_to_three(values)
    center = np.clip(values.mean(), values.min(), values.max())
    centered = values - center
    if with_ks:
        order = values.argsort()
        last_of_ties = np.append(np.diff(values[order]) > 0, True)
    figures = []
    scale = None
    with np.errstate(divide="ignore", invalid="ignore"):
        for weights in stages:
            means = weights @ centered
            variances = (weights * (centered - means[:, None]) ** 2).sum(axis=1)
            variances[variances < 1e-24 * (centered @ centered) / len(values)] = 0.0
            if distinct > 2:  # a binary column's variance is p(1 - p)
                variances /= 1 - (weights**2).sum(axis=1)
            if scale is None:
                scale = _scale(variances, ESTIMANDS[estimand].needs_match)
            gaps = (weights[1] - weights[0])[order].cumsum()[last_of_ties] if with_ks else np.nan
            figures += [
                means[1] + center,
                means[0] + center,
                (means[1] - means[0]) / scale if distinct > 1 else 0.0,
                variances[1] / variances[0] if distinct > 2 else np.nan,
                np.abs(gaps).max(),
            ]
    return figures


def arm_totals(arrays: FitArrays, **columns: Floats) -> pd.DataFrame:
    """Count each arm's rows, whatever their weights, and add up some columns over them."""
    rows = slice(None) if arrays.counted is None else arrays.counted
    treated = arrays.sample.treated[rows]
    sums = {name: np.bincount(treated, each[rows], 2) for name, each in columns.items()}
    return pd.DataFrame({"arm": ARMS, "n": np.bincount(treated, minlength=2), **sums})


def outcome_totals(arrays: FitArrays, outcome: Floats, means: Floats) -> pd.DataFrame:
    """Add an outcome's raw and matched ``means``, and its events if it is 0 or 1."""
    totals = arm_totals(arrays, **({"events": outcome} if is_zero_one(outcome) else {}))
    return totals.assign(
        raw=weighted_means(outcome, arrays.sample.given_weights, arrays.sample.treated), mean=means
    )


def each_row_once(totals: pd.DataFrame) -> pd.DataFrame:
    """Under ``each=``, keep the totals of the fullest partition, so no row counts twice."""
    if "split" not in totals:
        return totals
    return totals[totals["split"] == totals.groupby("split", sort=False)["n"].sum().idxmax()]


def events_column(time: float | None) -> str:
    """Name the count of the events by a time, or in all follow-up."""
    return "events" if time is None else f"events({time:.12g})"


def imbalance_findings(arrays: FitArrays, estimand: str, remedy: str) -> list[Finding]:
    """Warn of columns with an SMD above 0.25 that also passes a Bonferroni z test."""
    sample = arrays.sample
    weights = arrays.weights() / sample.n_rows
    signed = np.where(sample.treated, weights, -weights)
    basis = sample.design.basis
    gaps = sample.design.columns @ signed - basis.center * signed.sum()
    limit = -ndtri(_LEVEL / 2 / max(len(gaps), 1))
    found = {}

    @cache
    def blocks() -> Ints:
        labels = arrays.blocks.of_row() if arrays.blocks else arrays.propensity().round(1)
        return np.unique(labels, return_inverse=True)[1]

    # Screen cheaply on the overall standard deviation, before computing those of the arms.
    for at in np.flatnonzero(np.abs(gaps) > _LARGE_DIFFERENCE / 10 * basis.spread):
        values = sample.design.columns[at] - basis.center[at]
        arms = [values[sample.treated == arm] for arm in (0, 1)]
        spreads = np.array([each.var(ddof=1) if len(each) > 1 else 0.0 for each in arms])
        counts = ESTIMANDS[estimand].needs_match
        difference = ratio(
            gaps[at], np.sqrt(spreads[counts].mean() if counts.any() else spreads.mean())
        )
        if abs(difference) <= _LARGE_DIFFERENCE:
            continue
        # Under random assignment within blocks, the gap's variance is sum of w^2 Var(x | block).
        block = blocks()
        means = np.bincount(block, values) / np.bincount(block)
        variances = np.bincount(block, (values - means[block]) ** 2) / np.bincount(block)
        if abs(gaps[at]) > limit * np.sqrt(weights**2 @ variances[block]):
            found[sample.design.names[at]] = float(difference)
    if not found:
        return []
    names = sorted(found, key=lambda name: -abs(found[name]))
    columns = [f"{name!r} ({found[name]:.2f} standard deviations)" for name in names]
    text = f"After matching, the arms differ by more than chance in {listed(columns, 3, False)}."
    brief = (
        f"after matching, the arms differ by up to {abs(found[names[0]]):.2f} standard deviations"
    )
    subject = tuple(names[:3])
    return [Finding(text, BalanceWarning, remedy, brief=brief, code="imbalance", subject=subject)]


def with_match_tables(
    metadata: FitMetadata, arrays: FitArrays | None, with_ks: bool
) -> FitMetadata:
    """Add the balance and the overlap, if the rows are at hand. A design's own tables stay."""
    if arrays is None:
        return metadata
    sample = arrays.sample
    arms = sample.names.arms

    def balance() -> pd.DataFrame:
        if not sample.with_target:
            return balance_table(sample, arrays.weights(), metadata.estimand, None, with_ks)
        against_target = {name: population_balance(arrays, arm) for arm, name in enumerate(arms)}
        return by_level(against_target, sample.names.treatment)

    def overlap() -> pd.DataFrame:
        table = overlap_table(arrays)
        return table.set_axis(pd.Index(arms, name="arm")) if sample.with_target else table

    tables = {"balance": balance, "overlap": overlap}
    return metadata.with_tables(**{**tables, **metadata.statistics.tables})
