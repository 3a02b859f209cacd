"""Pool the analyses of several imputed data sets."""

from collections.abc import Iterable
from functools import cache, partial

import numpy as np

from isoate._inference.pooling import pooled
from isoate._results.estimates import Estimates
from isoate._results.pooled_metadata import (
    other_rows_findings,
    pooled_answer,
    pooled_metadata,
    pooling_findings,
)
from isoate._util.findings import announce, listed, shown
from isoate._util.options import check_between, suggests_keywords
from isoate.exceptions import OptionError


@suggests_keywords
def pool(results: Iterable[Estimates], *, df_complete: float | None = None) -> Estimates:
    """Combine the analyses of several imputed data sets by Rubin's rules.

    Match within each data set, and pool the results. Ratios are pooled on the log scale.

    Parameters
    ----------
    results : iterable of Estimates
        Two or more results or estimates with the same names. Each gives the covariance that
        its ``cov_type`` chose.
    df_complete : float, optional
        The degrees of freedom without missing data. By default, the results' own ``df``.

    Returns
    -------
    Estimates
        With Barnard and Rubin's ``df``, and ``fraction_missing``. What goes with the estimates
        is pooled too: ratios, curves, an event study, counts and balance.

    See Also
    --------
    match : Takes a list of imputed data sets, and pools every estimate.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> imputed = [data.assign(age=data["age"].mask(data.index < 9, age)) for age in (40, 50)]
    >>> fits = [isoate.match("qsmk ~ age", each).effect("wt82_71", n_boot=0) for each in imputed]
    >>> bool(pool(fits).fraction_missing["ATE"] < 0.1)
    True

    Raises
    ------
    OptionError
        If the results are not of one analysis, or have no standard errors.

    Warns
    -----
    DataWarning
        If the analyses differ in their options or rows, or not at all.
    """
    given = results.values() if isinstance(results, dict) else results
    parts = list(given) if isinstance(given, Iterable) else []
    if len(parts) < 2 or not all(isinstance(each, Estimates) for each in parts):
        found = listed(type(each).__name__ for each in parts or [results])
        raise OptionError(
            f"pool needs a list of two or more fitted results or Estimates; found {found}."
        )
    ours = _analysis_key(parts[0])
    for number, each in enumerate(parts, 1):
        theirs = _analysis_key(each)
        if ours != theirs:
            found = next(
                f"{shown(a)} and {shown(b)}" for a, b in zip(ours, theirs, strict=True) if a != b
            )
            raise OptionError(
                f"pool needs the same analysis of each data set; results 1 and {number} have "
                f"{found}. If a level is imputed in only some, join it to another."
            )
        if not np.isfinite(each.bse).any():
            raise OptionError(
                f"pool needs standard errors; result {number} has none. Fit with n_boot=500."
            )
    df = None if df_complete is None else check_between("df_complete", df_complete, 0)
    estimates, missing = pooled([each._estimates for each in parts], df)
    analyses = [each._for_pooling() for each in parts]
    findings = pooling_findings(analyses, [each._estimates for each in parts])
    treatments = [each._arrays.sample.treated for each in parts if each._arrays]
    if treatments:
        findings += other_rows_findings(treatments)
    announce(findings)
    metadata = pooled_metadata(analyses, parts[0].cov_type, missing, df).noting(*findings)
    result = parts[0]._pooled(estimates, metadata, analyses)
    papers = [each._uncorrected for each in parts if each._uncorrected]
    if len(papers) == len(parts):
        result._uncorrected = cache(partial(pooled_answer, papers, parts[0].cov_type, df))
    return result


def _analysis_key(result: Estimates) -> tuple[object, ...]:
    """Return what must agree among analyses that are pooled."""
    metadata = result._metadata
    keys = "event", "cause", "horizon", "rates_per"
    settings = [f"{key}={metadata.setting(key) or None}" for key in keys]
    about = metadata.title, metadata.estimand, metadata.outcome
    treatment = metadata.names.treatment, metadata.names.arms
    return result._estimates.names, *about, *treatment, *settings
