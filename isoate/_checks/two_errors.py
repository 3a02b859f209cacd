"""Compare an estimate's analytic standard error with the bootstrap's."""

from collections.abc import Container, Mapping
from dataclasses import replace

import numpy as np

from isoate._data.sample import Sample
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.few_events import has_very_few
from isoate._inference.options import FitOptions
from isoate._util.findings import Finding
from isoate.exceptions import BootstrapWarning

_ERRORS_AGREE = 1.2  # an error that is smaller by this factor covers 90% in place of 95%
_FEWEST_DRAWS_TO_COMPARE = 50
_BEYOND_NOISE = 2.5  # standard deviations of the log of the draws' error
_MOST_KURTOSIS = 5  # capped, or outlying draws would widen the tolerance for the gap they cause


def chosen_errors(
    estimates: EstimateSet,
    options: FitOptions,
    doubts: Mapping[int, str],
    corrected: Container[int],
) -> tuple[str, dict[int, list[Finding]]]:
    """Return the ``cov_type`` to report, and findings where the two standard errors differ.

    ``doubts`` maps the position of each estimate to compare to any reason for distrusting its
    draws. Where the errors differ, the larger is preferred, unless there is such a reason. An
    estimate in ``corrected`` keeps its analytic error, whose coverage we have measured.
    """
    reliable = {}
    for at, doubt in doubts.items():
        larger = _larger_error(estimates, at)
        if larger:
            reliable[at] = "analytic" if doubt or at in corrected else larger
    cov_type = options.cov_type
    if options.may_choose_errors and set(reliable.values()) == {"bootstrap"}:
        cov_type = "bootstrap"
    findings: dict[int, list[Finding]] = {at: [] for at in doubts}
    for at, better in reliable.items():
        analytic = estimates.std_errors("analytic")[at]
        bootstrap = estimates.std_errors("bootstrap")[at]
        text = (
            f"The analytic standard error of {estimates.names[at]} is {analytic:.4g}, and the "
            f"bootstrap's {bootstrap:.4g}: further apart than chance explains."
        )
        if bootstrap > analytic and doubts[at]:
            text += f" {doubts[at]}"
        subject: tuple[str, ...] = (estimates.names[at],)
        if options.checks and not options.may_choose_errors and better != cov_type:
            remedy = f"The {better} error is the more reliable here; pass cov_type={better!r}."
            finding = Finding(text, BootstrapWarning, remedy)
        else:
            finding = Finding(f"{text} The {cov_type} error is in use.")
            subject += (cov_type,)
        findings[at] = [replace(finding, code="errors_differ", subject=subject)]
    return cov_type, findings


def _larger_error(estimates: EstimateSet, at: int) -> str | None:
    """Name the larger standard error, if the two differ by more than the draws' noise explains."""
    if estimates.draws is None or np.isnan(estimates.covariance[at, at]):
        return None
    if has_very_few(estimates.labels[at].shape.counts):  # its interval uses neither
        return None
    draws = estimates.draws[~np.isnan(estimates.draws[:, at]), at]
    errors = {kind: estimates.std_errors(kind)[at] for kind in ("analytic", "bootstrap")}
    is_rounding = min(errors.values()) <= 1e-9 * np.abs(estimates.values).max()
    if len(draws) < _FEWEST_DRAWS_TO_COMPARE or is_rounding:
        return None
    # The log of a standard deviation from B draws has the variance (kurtosis - 1) / 4B.
    kurtosis = np.mean(((draws - draws.mean()) / draws.std()) ** 4)
    noise = np.sqrt((min(kurtosis, _MOST_KURTOSIS) - 1) / (4 * len(draws)))
    larger, smaller = sorted(errors, key=errors.__getitem__, reverse=True)
    excess = np.log(errors[larger] / errors[smaller] / _ERRORS_AGREE)
    return larger if excess >= _BEYOND_NOISE * noise else None


_LOSES_ARM = 0.05  # of the rows, in an average draw


def doubt_about_draws(sample: Sample) -> str:
    """Return a sentence if cluster resamples often leave a category's level with one arm."""
    clusters = sample.units.of_row
    if clusters is None:
        return ""
    for variable in (each for each in sample.variables if each.levels):
        levels = variable.values.astype(np.intp)
        count = sample.units.count
        present = np.unique((2 * levels + sample.treated) * count + clusters) // count
        spans = np.bincount(present, minlength=2 * len(variable.levels or ())).reshape(-1, 2)
        # A draw misses all of k clusters with probability about exp(-k).
        chance = np.exp(-spans).sum(axis=1) * spans.all(axis=1)
        if chance[levels].mean() > _LOSES_ARM:
            return (
                f"The draws lose overlap: a level of {variable.name!r} has an arm in so few "
                "clusters that a draw often lacks it."
            )
    return ""
