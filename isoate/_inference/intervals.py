"""P-values and intervals, one at a time and for a whole family."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from isoate._inference import few_events, melded
from isoate._inference.estimate_set import EstimateSet, Label, normal_draws
from isoate._util.arrays import Floats, ratio
from isoate._util.options import NOISE, stream
from isoate.exceptions import OptionError

AS_GOOD_AS_NORMAL = 1e12
_NORMAL_DRAWS = 50_000
_MOST_STEPS = 20.0  # on a log scale; a limit beyond exp(20) = 5e8 is as good as none
_AT_THE_ESTIMATE = 1e-9  # with no event, the lower limit is zero, and not the solver's rounding


def critical_values(alpha: float | Floats, df: Floats) -> Floats:
    """Return the two-sided critical values of t, or of the normal."""
    student = special.stdtrit(np.minimum(df, AS_GOOD_AS_NORMAL), alpha / 2)
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), student)


def statistics(estimates: EstimateSet) -> Floats:
    """Test each estimate against 0, and each ratio against 1.

    One whose analytic error is zero was fitted exactly, and has no test.
    """
    errors = np.where(estimates.std_errors("analytic") == 0, np.nan, estimates.std_errors())
    with np.errstate(divide="ignore", invalid="ignore"):
        found = estimates.on_test_scale(estimates.values) * estimates.link_derivative / errors
    for at, label in enumerate(estimates.labels):
        if label.kind == "mean" and label.shape.is_sparse:
            found[at] = np.nan
        elif has_own_test(estimates, at):
            found[at] = own_test(estimates, at)(float(label.kind == "ratio"))
    return found


def has_own_test(estimates: EstimateSet, at: int) -> bool:
    """Tell whether an estimate is tested by its counts, or as Anderson and Rubin do."""
    label = estimates.labels[at]
    # One arm's melded limits have no test.
    has_counts = label.shape.is_sparse and not (
        label.shape.is_melded and len(label.shape.counts) == 1
    )
    return bool(np.isfinite(estimates.values[at]) and (has_counts or label.shape.quotient))


def own_test(estimates: EstimateSet, at: int) -> Callable[[float], float]:
    """Return an estimate's z, or t, as a function of the null. Its error is that under the null.

    With few events it is s z_score + (1 - s) z_Wald, where s is their `sparseness`.
    """
    label = estimates.labels[at]
    if label.shape.quotient:
        return label.shape.quotient.statistic
    value = estimates.values[at]
    df = estimates.df[at]
    weight = few_events.sparseness(label.shape.counts)
    error = estimates.std_errors()[at] if weight < 1 else np.nan
    in_logs = label.kind == "ratio" or label.shape.is_skewed

    def statistic(null: float) -> float:
        if label.shape.is_melded:
            p_value = melded.p_value(label.shape.counts, _link(label), null, df)
            return float(np.sign(value - null) * abs(critical_values(p_value, df)))
        if in_logs and null <= 0:
            return np.inf
        score = few_events.score_statistic(label.shape.counts, _link(label), null)
        if weight == 1:
            return score
        gap = value * np.log(value / null) if in_logs else value - null
        return float(weight * score + (1 - weight) * gap / error) if error > 0 else score

    return statistic


def _inverted(estimates: EstimateSet, at: int, alpha: float) -> Floats:
    """Invert the score test: return the two nulls at which |z| equals its critical value."""
    label = estimates.labels[at]
    if label.shape.is_melded:
        return melded.limits(label.shape.counts, _link(label), alpha, estimates.df[at])
    statistic = own_test(estimates, at)
    critical = float(critical_values(alpha, estimates.df[at]))
    value = estimates.values[at]
    is_ratio = label.kind == "ratio"
    one_event = max(abs(each.scale) / each.size for each in label.shape.counts)

    def null(steps: float) -> float:
        return float(value * np.exp(steps) if is_ratio else value + one_event * np.sinh(steps))

    def excess(steps: float, goal: float) -> float:
        return float(np.arctan(statistic(null(steps)) - goal))  # finite, also beyond the range

    limits = np.array([0.0 if is_ratio else -np.inf, np.inf])
    for end, goal in enumerate([critical, -critical]):
        if excess(-_MOST_STEPS, goal) > 0 > excess(_MOST_STEPS, goal):
            steps = optimize.brentq(excess, -_MOST_STEPS, _MOST_STEPS, (goal,))
            limits[end] = null(steps if abs(steps) > _AT_THE_ESTIMATE else 0.0)
    return limits


def anderson_rubin_pieces(
    estimates: EstimateSet, at: int, alpha: float
) -> list[tuple[float, float]]:
    """Return the one or two pieces of a LATE's set. Any other estimate has none."""
    quotient = estimates.labels[at].shape.quotient
    return quotient.pieces(float(critical_values(alpha, estimates.df[at]))) if quotient else []


def _link(label: Label) -> str:
    if label.kind != "ratio":
        return "difference"
    return "odds ratio" if label.measure == "OR" else "ratio"


def p_values(estimates: EstimateSet) -> Floats:
    """Return two-sided p-values."""
    below = -np.abs(statistics(estimates))
    df = estimates.df
    student = special.stdtr(np.minimum(df, AS_GOOD_AS_NORMAL), below)
    return 2 * np.where(np.isinf(df), special.ndtr(below), student)


def wald_limits(estimates: EstimateSet, alpha: float) -> Floats:
    """Return the lower limits and the upper ones, from the errors or by their own tests."""
    reach = critical_values(alpha, estimates.df) * estimates.std_errors()
    center = estimates.on_test_scale(estimates.values)
    signs = np.array([[-1.0], [1.0]])
    limits = estimates.on_own_scale(center + signs * reach / estimates.link_derivative)
    for at, label in enumerate(estimates.labels):
        if label.shape.is_skewed and center[at] > 0:
            limits[:, at] = center[at] * np.exp(signs[:, 0] * reach[at] / center[at])
        pieces = anderson_rubin_pieces(estimates, at, alpha)
        if pieces:
            limits[:, at] = pieces[0][0], pieces[-1][1]
    return _for_events(estimates, limits, alpha)


def _for_events(estimates: EstimateSet, limits: Floats, alpha: float) -> Floats:
    """Replace the limits that rest on few events, and keep a risk's within 0 and 1."""
    is_risk = [label.measure == "Risk" for label in estimates.labels]
    limits[:, is_risk] = limits[:, is_risk].clip(0, 1)
    for at, _ in _with_few_events(estimates):
        limits[:, at] = _inverted(estimates, at, alpha)
    return limits


def _with_few_events(estimates: EstimateSet) -> list[tuple[int, Label]]:
    pairs = enumerate(estimates.labels)
    return [
        (at, label)
        for at, label in pairs
        if label.shape.is_sparse and np.isfinite(estimates.values[at])
    ]


def covariance_for_tests(estimates: EstimateSet) -> Floats:
    """Return the chosen covariance, for tests of several estimates, which have no score test.

    The variance of a risk or a difference vanishes with its events, and so gets a few more. That
    of a ratio's log grows instead.
    """
    covariance = estimates.covariance_by()
    for at, label in _with_few_events(estimates):
        if label.kind != "ratio":
            covariance[at, at] += few_events.added_variance(label.shape.counts)
    return covariance


def bootstrap_limits(estimates: EstimateSet, alpha: float, method: str) -> Floats:
    """Return the percentile limits, or the basic ones that mirror them in the estimates."""
    draws = estimates.on_test_scale(require_draws(estimates, f"method={method!r}"))
    limits = np.full((2, draws.shape[1]), np.nan)
    known = ~np.isnan(draws).all(axis=0)
    limits[:, known] = np.nanquantile(draws[:, known], [alpha / 2, 1 - alpha / 2], axis=0)
    if method == "basic":
        limits = 2 * estimates.on_test_scale(estimates.values) - limits[::-1]
    return _for_events(estimates, estimates.on_own_scale(limits), alpha)


def simultaneous_limits(estimates: EstimateSet, alpha: float) -> Floats:
    """Return limits that hold all the estimates at once.

    Every estimate gets the same tail probability, on its own degrees of freedom. It comes from
    their correlation alone, so a thin estimate with wild draws does not widen the others.
    """
    covariance = np.nan_to_num(estimates.covariance_by())
    errors = np.sqrt(np.diag(covariance).clip(0))
    correlation = ratio(covariance, np.outer(errors, errors))
    # The seed is fixed, and the draws are so many that it moves a limit by under 0.5%.
    largest = np.abs(normal_draws(correlation, _NORMAL_DRAWS, stream(0, NOISE))).max(axis=1)
    each = min(2 * special.ndtr(-np.quantile(largest, 1 - alpha)), alpha)
    return wald_limits(estimates, each)


def romano_wolf(estimates: EstimateSet) -> Floats:
    """Return Romano and Wolf's step-down p-values, from the draws' largest |z| at each step."""
    draws = _studentised(estimates, "method='romano-wolf'")
    plain = p_values(estimates)
    order = plain.argsort()
    largest = np.maximum.accumulate(draws[:, order[::-1]], axis=1)[:, ::-1]
    # Convert each t to the z with the same p-value, so that few degrees of freedom count here too.
    observed = -special.ndtri(plain[order] / 2)
    stepwise = (1 + (largest >= observed).sum(axis=0)) / (1 + len(draws))
    # The draws cannot resolve a p-value under one in their number; Holm's bound can.
    stepwise = np.clip(stepwise, plain[order], holm(estimates)[order])
    return _stepped(stepwise, order, plain)


def holm(estimates: EstimateSet) -> Floats:
    """Return Holm's step-down p-values."""
    plain = p_values(estimates)
    order = plain.argsort()
    remaining = np.count_nonzero(~np.isnan(plain)) - np.arange(len(plain))
    return _stepped(plain[order] * remaining, order, plain)


def require_draws(estimates: EstimateSet, use: str) -> Floats:
    """Return the draws, of which two or more must have succeeded."""
    draws = estimates.draws
    count = 0 if draws is None else int((~np.isnan(draws)).any(axis=1).sum())
    if draws is None or count < 2:
        raise OptionError(
            f"{use} needs bootstrap draws; this fit has {count}. Fit with n_boot=500. Pooled "
            "estimates keep none; the normal interval and Holm's p-values need none."
        )
    return draws


def score_limits(estimates: EstimateSet, sizes: Floats | None, alpha: float) -> Floats:
    """Return Newcombe's limits for a difference of two shares, and Wilson's for each share.

    Wilson's are (p + z^2/2n +- z sqrt(p(1 - p)/n + z^2/4n^2)) / (1 + z^2/n). With a and b the
    distances to the two limits that move the difference one way, and r the shares' correlation,
    Newcombe's (1998) lie sqrt(a^2 + b^2 - 2rab) from it.

    ``sizes`` are Kish's n, and shrink where the variance shows that a share is less precise.
    """
    if sizes is None:
        raise OptionError(
            "method='score' is for the results of a fit on one 0/1 outcome. Use another method."
        )
    covariance = estimates.covariance_by()[1:, 1:]
    critical = critical_values(alpha, estimates.df)[0]
    shares = estimates.values[1:].clip(0, 1)
    variances = np.diag(covariance)
    spread = shares * (1 - shares)
    is_known = (spread > 0) & (variances > 0)
    sizes = np.where(is_known, np.minimum(sizes, spread / np.where(is_known, variances, 1)), sizes)
    extra = critical**2 / sizes
    reach = np.sqrt(extra * spread + extra**2 / 4)
    wilson = ((shares + extra / 2 + np.array([[-1.0], [1.0]]) * reach) / (1 + extra)).clip(0, 1)
    wilson = np.array([np.minimum(wilson[0], shares), np.maximum(wilson[1], shares)])
    correlation = covariance[0, 1] / np.sqrt(variances.prod()) if is_known.all() else 0.0
    control, treated = np.abs(wilson - shares).T
    control = control[::-1]
    joint = np.sqrt((control**2 + treated**2 - 2 * correlation * control * treated).clip(0))
    return np.column_stack([(np.diff(shares) + joint * [-1, 1]).clip(-1, 1), wilson])


def _studentised(estimates: EstimateSet, use: str) -> Floats:
    deviations = estimates.on_test_scale(require_draws(estimates, use)) - estimates.on_test_scale(
        estimates.values
    )
    deviations = deviations[~np.isnan(deviations).all(axis=1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.abs(deviations) * estimates.link_derivative / estimates.std_errors("bootstrap")
    return np.nan_to_num(scaled, posinf=0.0)


def _stepped(stepwise: Floats, order: np.ndarray, plain: Floats) -> Floats:
    adjusted = np.empty(len(plain))
    adjusted[order] = np.fmax.accumulate(stepwise).clip(max=1)
    return np.where(np.isnan(plain), np.nan, adjusted)
