"""Describe how well the arms overlap, and find where they do not."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.tuning import MUCH_BEYOND
from isoate._data.sample import EstimationData, Sample
from isoate._data.variables import Variable
from isoate._matching.options import ESTIMANDS, MatchOptions
from isoate._paper.weights import BlockWeights
from isoate._records.rows import FitArrays
from isoate._util.arrays import (
    LARGE,
    Flags,
    Floats,
    Ints,
    cross_products,
    effective_size,
    inverse_where_varying,
    value_count_up_to_three,
)
from isoate._util.findings import ON_SCREEN, Finding, counted, listed, shown
from isoate.exceptions import OverlapWarning

_FAR = 0.005  # the level of the chi-squared test of the Mahalanobis distance
ARMS = ("control", "treated")
NARROW = (
    "Use estimand='ato', which weights by overlap, or trim='optimal'; both change the population."
)
FEWER_TERMS = "Regress on fewer or simpler terms."
OTHER_ESTIMAND = {
    False: "Use estimand='att', which needs no counterpart for them.",
    True: "Use estimand='atc', which needs no counterpart for them.",
}
"""By whether the rows that lack a counterpart are treated."""
NARROWING = NARROW, *OTHER_ESTIMAND.values()
"""The remedies that change the estimand. Designs with a fixed estimand replace them."""
_UNTRUSTWORTHY_SHARE = 0.1
_THIN_STANDS_FOR = 150
_THIN_SHARE = 0.25
_EXTRAPOLATING = 3.0
# Squared bias over variance, above which a narrower estimand would be far more precise.
_EXTRAPOLATED_VARIANCE = 0.5
_RANGE_SHARE = 0.01
_RANGE_LEVEL = 1 / 4000  # for each of a variable's two ends in two arms, so 0.1% in all
# Up to this many rows, a standard deviation from their counterparts, bias an effect by about a
# tenth of its standard error.
_FEW_ROWS = 5
_FEW_SHARE = 0.005
_LEVEL_BY_CHANCE = 0.001  # Bonferroni-corrected over a variable's levels
_HEADINGS = {
    "arm": "Arm",
    "n": "Rows",
    "score_min": "Lowest score",
    "score_max": "Highest score",
    "effective_n": "Effective size",
    "max_weight": "Largest weight",
    "max_weight_share": "Its share",
    "no_counterpart": "No match",
    "n_negative": "Negative weights",
}


def overlap_table(arrays: FitArrays) -> pd.DataFrame:
    """Describe each arm's scores and matching weights."""
    rows = {}
    all_implied = arrays.implied_weights()
    for arm, name in enumerate(ARMS):
        member = arrays.sample.treated == arm
        scores = arrays.propensity()[member]
        weights = arrays.weights()[member]
        implied = all_implied[member]
        rows[name] = {
            "n": len(scores),
            "score_min": scores.min(),
            "score_max": scores.max(),
            "effective_n": effective_size(weights),
            "max_weight": weights.max(),
            "max_weight_share": weights.max() / weights.sum(),
            "no_counterpart": int(member[arrays.unmatched].sum()),
            "n_negative": int(np.count_nonzero(implied < -1e-9)),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("arm")
    note = "Effective sizes are Kish's. Each arm's weights sum to the sample size. Only the "
    note += "weights that a regression implies can be negative."
    table.attrs = {"notes": [note], "headings": _HEADINGS, "fixed": ["max_weight_share"]}
    return table


def unmatched_share(sample: Sample, estimand: str, unmatched: Ints) -> float:
    """Return the share of the target population's rows that have no counterpart."""
    sizes = np.array([sample.n_rows - sample.n_treated, sample.n_treated])
    return len(unmatched) / float(sizes @ ESTIMANDS[estimand].needs_match or sample.n_rows)


def left_out_findings(
    sample: Sample, match: BlockWeights, options: MatchOptions, merging_warns: bool = True
) -> list[Finding]:
    """Report the rows that were trimmed, merged or dropped for lack of a counterpart.

    Pass ``merging_warns=False`` if another warning already explains the blocks with one arm.
    """
    name = options.estimand.upper()
    findings = []
    is_out = match.per_row(match.trimmed[:, None]) if match.trimmed.any() else None
    merged = match.unmatched
    lost = match.unmatched[:0]
    if is_out is not None:
        merged, lost = merged[~is_out[merged]], merged[is_out[merged]]
        is_out[lost] = False

    def found(rows: Ints) -> str:
        controls, treated = ESTIMANDS[options.estimand].needs_match
        whole = "all" if controls == treated else f"the {sample.arm_words[int(treated)]}"
        share = unmatched_share(sample, options.estimand, rows)
        return (
            f"{counted(len(rows), sample.noun)} ({share:.1%} of {whole} {sample.noun}s) with no "
            "counterpart in the other arm"
        )

    if options.trim is not None:
        findings.append(trim_finding(sample, options.estimand, is_out, match.score[~match.trimmed]))
    remaining = f"The {name} is for the remaining {sample.noun}s only."
    if len(lost) and options.no_overlap == "trim":
        findings.append(
            Finding(f"Trimmed {found(lost)}. {remaining}", code="no_counterpart_trimmed")
        )
    elif len(lost):
        where = "They have no block to join."
        if sample.exact:
            strata = (sample.exact.names[each] for each in np.unique(sample.exact.of_row[lost]))
            where = f"They are in the exact strata {listed(strata)}."
        remedy = "Coarser strata keep them, and no_overlap='trim' accepts the loss."
        text = f"Left out {found(lost)}. {where} {remaining}"
        brief = f"it leaves out {found(lost)}"
        anonymous = f"Left out {found(lost)}. {remaining}"
        findings.append(
            Finding(
                text,
                OverlapWarning,
                remedy,
                brief=brief,
                anonymous=anonymous,
                code="no_counterpart_left_out",
                subject=(where, _gravity(unmatched_share(sample, options.estimand, lost))),
            )
        )
    if len(merged):
        text = f"Found {found(merged)}, and merged them into the next block."
        if not merging_warns:
            return [*findings, Finding(text, brief=ON_SCREEN, code="no_counterpart_merged")]
        share = unmatched_share(sample, options.estimand, merged)
        if share > _UNTRUSTWORTHY_SHARE:
            lead = f"Most {sample.noun}s have no counterpart. " if share > 0.5 else ""
            text = f"{lead}{text} This {name} is an extrapolation and cannot be trusted."
        remedy = NARROW
        arms = sample.treated[merged]
        if options.estimand == "ate" and (arms.all() or not arms.any()):
            remedy = OTHER_ESTIMAND[bool(arms[0])]
        brief = _overlap_clause(share, f"it has {found(merged)}")
        is_grave = share > _UNTRUSTWORTHY_SHARE
        findings.append(
            Finding(
                text,
                OverlapWarning,
                remedy,
                is_grave,
                brief=brief,
                code="no_counterpart_merged",
                subject=(_gravity(share),),
            )
        )
    return findings


def _gravity(share: float) -> str:
    """Grade a share without a counterpart, so that a mild warning does not silence a grave one."""
    return "most" if share > 0.5 else "many" if share > _UNTRUSTWORTHY_SHARE else "few"


def _overlap_clause(share: float, clause: str) -> str:
    """Lead with "the arms overlap poorly" if the share without a counterpart is large."""
    return f"the arms overlap poorly, and {clause}" if share > _UNTRUSTWORTHY_SHARE else clause


def trim_finding(
    sample: Sample, estimand: str, is_out: Flags | None, kept_scores: Floats
) -> Finding:
    """Name the population that ``trim`` leaves, and count both arms' losses."""
    if is_out is None or not is_out.any():
        return Finding("trim leaves out no row.")
    controls, treated = np.bincount(sample.treated[is_out], minlength=2)
    return Finding(
        f"Trimmed {treated:,} {sample.arm_words[1]} and {controls:,} {sample.arm_words[0]} "
        f"{sample.noun}s by their score. The {estimand.upper()} is for those with a score from "
        f"{kept_scores.min():.3f} to {kept_scores.max():.3f} only.",
        code="trimmed",
    )


def thin_block_findings(match: BlockWeights, arms: tuple[str, str]) -> list[Finding]:
    """Warn if one or two rows are matched to hundreds, and carry much of the variance."""
    data = match.data
    rows = match.weight
    squares = match.multiplier**2 * rows
    if data.weights is not None:
        rows = np.bincount(match.block_arms, minlength=rows.size).reshape(-1, 2)
        totals = data.totals(match.block_arms, rows.size, data.weights)
        squares = match.multiplier**2 * totals.reshape(-1, 2)
    is_thin = (rows <= 2) & (rows.sum(axis=1, keepdims=True) > _THIN_STANDS_FOR * rows)
    block, arm = divmod(int((squares * is_thin).argmax()), 2)
    share = squares[block, arm] * is_thin[block, arm] / squares.sum()
    text = (
        f"In block {block}, {counted(int(rows[block, arm]), f'{arms[arm]} row')} must stand for "
        f"{counted(int(rows[block].sum()))}, and that is {share:.0%} of the variance."
    )
    if share > _THIN_SHARE:
        return [Finding(text, OverlapWarning, NARROW, code="thin_block", subject=(arms[arm],))]
    return []


def outside_range(means: Floats, outcome: Floats) -> Ints:
    """Return the arms whose mean is beyond every value of the outcome, by more than rounding."""
    low, high = outcome.min(), outcome.max()
    return np.flatnonzero(np.abs(means - means.clip(low, high)) > 1e-9 * (high - low + abs(high)))


def extrapolation_findings(arrays: FitArrays, means: Floats, remedy: str) -> list[Finding]:
    """Find a regression that reaches far beyond the rows of one arm."""
    implied = arrays.implied_weights()
    weights = arrays.weights()
    findings = []
    inflation = implied @ implied / (weights @ weights)
    if inflation > _EXTRAPOLATING:
        text = (
            f"The regression extrapolates: {np.count_nonzero(implied < 0):,} of its implied "
            f"weights are negative, and they have {inflation:.1f} times the variance of matching."
        )
        findings.append(Finding(text, OverlapWarning, remedy, code="negative_weights"))
    outcome = arrays.fitted.values
    for arm in outside_range(means, outcome):
        text = (
            f"POM{arm} is {means[arm]:.4g}, outside the outcome's range of {outcome.min():.4g} to "
            f"{outcome.max():.4g}, so the regression extrapolates."
        )
        anonymous = f"POM{arm} is outside the outcome's range, so the regression extrapolates."
        findings.insert(
            0,
            Finding(
                text,
                OverlapWarning,
                remedy,
                anonymous=anonymous,
                code="mean_out_of_range",
                subject=(f"POM{arm}",),
            ),
        )
    return findings


def beyond_range_findings(
    fit: CalibratedMeans, errors: Floats, arms: tuple[str, str]
) -> list[Finding]:
    """Warn if much of the target has predicted outcomes outside the range of an arm's.

    No non-negative weights can balance those. ``errors`` are the standard errors of the two means.
    """
    findings = []
    for arm, (bias, error) in enumerate(zip(fit.biases, errors, strict=True)):
        if fit.regression.is_exact or not bias**2 > _EXTRAPOLATED_VARIANCE * error**2 > 0:
            continue
        share = fit.calibration.share_beyond_range(fit.regression, arm)
        if share > MUCH_BEYOND:
            text = (
                f"The {arms[arm]} rows are unlike {share:.0%} of the target population in what "
                f"drives the outcome, and no weights make up for that. A regression would move "
                f"their estimate by {abs(bias):.3g}, and the interval allows for it."
            )
            brief = "the arms overlap poorly, and the interval allows for extrapolation"
            findings.append(
                Finding(
                    text,
                    OverlapWarning,
                    NARROW,
                    brief=brief,
                    code="beyond_range",
                    subject=(arms[arm],),
                )
            )
    return findings


def one_arm_level_notes(
    sample: Sample, estimand: str, is_kept: Flags | bool = True
) -> list[Finding]:
    """Name the dummies and levels that only one arm has. Rows that are trimmed need no warning."""
    found: list[list[str]] = [[], []]
    is_alone = np.zeros(sample.n_rows, dtype=bool)
    is_beyond_chance = [False, False]
    shares = np.bincount(sample.treated, minlength=2) / sample.n_rows
    factors = tuple(f"{v.name}[" for v in sample.variables if v.levels)
    dummies = [
        Variable(name, name, values == values.max(), (float(values.min()), float(values.max())))
        for name, values in zip(sample.design.names, sample.design.columns, strict=True)
        if (":" in name or not name.startswith(factors)) and value_count_up_to_three(values) == 2
    ]
    strata = {variable.code for variable in sample.exact.variables} if sample.exact else set()
    for variable in (*dummies, *(v for v in sample.variables if v.levels)):
        levels = variable.levels
        if not levels or variable.code in strata:
            continue
        block_arms = 2 * variable.values.astype(np.intp) + sample.treated
        counts = np.bincount(block_arms, minlength=2 * len(levels)).reshape(-1, 2)
        if not counts.all():
            is_alone |= (counts.min(axis=1) == 0)[block_arms // 2]
        for level, sizes in zip(levels, counts, strict=True):
            if not sizes.all():
                text = f"{level:g}" if isinstance(level, float) else shown(level)
                only = int(sizes.argmax())
                found[only].append(f"{variable.name} = {text}")
                chance = shares[only] ** sizes[only]
                is_beyond_chance[only] |= chance < _LEVEL_BY_CHANCE / len(levels)
    findings = []
    noun = sample.noun
    for arm, cases, matters, is_systematic in zip(
        sample.arm_words, found, ESTIMANDS[estimand].needs_match, is_beyond_chance, strict=True
    ):
        text = f"Only {arm} {noun}s have {listed(cases, quote=False)}."
        anonymous = f"Only {arm} {noun}s have {counted(len(cases), 'level')} of the covariates."
        rows = np.flatnonzero(is_alone & is_kept & (sample.treated == sample.arm_words.index(arm)))
        share = unmatched_share(sample, estimand, rows)
        # k of n rows, a standard deviation from their counterparts, bias a mean by k / sqrt(n)
        # standard errors. If the level may lack an arm by chance, warn only when that exceeds 1.
        is_many = len(rows) * share > 1
        if matters and (
            is_many or (is_systematic and (len(rows) > _FEW_ROWS or share > _FEW_SHARE))
        ):
            size = f"{counted(len(rows), noun)} ({share:.1%})"
            remedy = f"Leave those {noun}s out with subset=, or pool rare levels."
            brief = _overlap_clause(share, f"a category with {arm} {noun}s only holds {size}")
            text += f" They have no counterpart: {size}."
            findings.append(
                Finding(
                    text,
                    OverlapWarning,
                    remedy,
                    brief=brief,
                    anonymous=anonymous,
                    code="one_arm_levels",
                    subject=(arm, *cases),
                )
            )
        elif cases:
            findings.append(Finding(text, anonymous=anonymous))
    return findings


def one_arm_range_findings(arrays: FitArrays, estimand: str) -> list[Finding]:
    """Warn of up to two tails of numeric covariates that hold many rows of one arm only."""
    numbers = [variable for variable in arrays.sample.variables if not variable.levels]
    # With k rows of the other arm expected, the chance of seeing none is exp(-k).
    enough = np.log(max(len(numbers), 1) / _RANGE_LEVEL)
    arms = np.flatnonzero(ESTIMANDS[estimand].needs_match).tolist()
    ends = product(numbers, arms, (1, -1))
    return list(filter(None, (_one_arm_end(arrays, *end, enough) for end in ends)))[:2]


def _one_arm_end(
    arrays: FitArrays, variable: Variable, arm: int, sign: int, enough: float
) -> Finding | None:
    """Check the upper (``sign`` = 1) or lower (-1) tail of a variable, for one arm."""
    sample = arrays.sample
    # Screen a subsample first, if the data are large.
    subsample = slice(None, None, 1 + 10 * sample.n_rows // LARGE)
    seen = sign * variable.values[subsample]
    if (
        np.mean(seen > seen[sample.treated[subsample] != arm].max(initial=-np.inf))
        < _RANGE_SHARE / 2
    ):
        return None
    values = sign * variable.values
    is_own = sample.treated == arm
    edge = values[~is_own].max()
    is_beyond = (values > edge) & (arrays.weights() > 0)
    count = is_beyond.sum()
    if count < enough or value_count_up_to_three(values) < 3:
        return None
    expected = np.abs(arm - arrays.propensity()[is_beyond]).sum()
    is_long = count > _RANGE_SHARE * sample.n_rows and expected > 2 * enough
    n_at_top = np.count_nonzero(values[is_beyond] == values.max())
    is_heaped = n_at_top * (1 - is_own.mean()) > enough
    if not (is_long or is_heaped):
        return None
    side = "above" if sign > 0 else "below"
    own = counted(count, f"{sample.arm_words[arm]} {sample.noun}")
    other = f"{sample.arm_words[1 - arm]} {sample.noun}"
    text = (
        f"No {other} has {variable.name!r} {side} {sign * edge:.6g}, but {own} do, out to "
        f"{sign * values.max():.6g}."
    )
    remedy = f"Keep the {sample.noun}s where it is not {side} {sign * edge:.6g}, with subset=."
    anonymous = f"In {variable.name!r}, {own} lie {side} every {other}."
    return Finding(
        text,
        OverlapWarning,
        remedy,
        anonymous=anonymous,
        code="one_arm_range",
        subject=(variable.name, side, other),
    )


def far_from_controls_findings(data: EstimationData) -> list[Finding]:
    """Warn if the mean of a few treated rows is far from the controls, by Mahalanobis."""
    columns = data.covariates[: data.n_own]
    controls = columns[:, ~data.treated]
    center = controls.mean(axis=1)
    gap = columns[:, data.treated].mean(axis=1) - center
    inverse = inverse_where_varying(cross_products(controls - center[:, None]) / controls.shape[1])
    if not len(gap) or special.chdtrc(len(gap), gap @ inverse @ gap) > _FAR:
        return []
    cause = "Its covariates lie far from those of its comparison, so the estimate extrapolates."
    return [Finding(cause, OverlapWarning, NARROW)]


def left_out_of_pairs_findings(
    sample: Sample, estimand: str, lost: Ints, has_no_caliper: bool
) -> list[Finding]:
    """Say who found no partner. With no caliper that is a warning, since it was not asked for."""
    if not len(lost):
        return []
    arm = ARMS[estimand == "att"]
    cause = (
        f"{counted(len(lost), f'{arm} row')} "
        f"({unmatched_share(sample, estimand, lost):.1%}) found no partner, so the "
        f"{estimand.upper()} is for the others only."
    )
    remedy = "Pass replace=True, or use method='isotonic'."
    warning = Finding(cause, OverlapWarning, remedy, code="no_partner")
    return [warning if has_no_caliper else warning.as_note()]
