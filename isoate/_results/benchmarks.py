"""Benchmarks for sensitivity analysis: the strength of observed covariates as confounders."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from isoate._checks.confounding import BiasBound
from isoate._data.sample import DesignMatrix, Outcome, Sample, find_basis
from isoate._records.rows import FitArrays
from isoate._util.findings import listed, shown, suggestion
from isoate._weighting.default import isotonic_weighting
from isoate.exceptions import OptionError


def benchmark(arrays: FitArrays, full: BiasBound, names: Sequence[str]) -> dict[str, float]:
    """Refit without some covariates, and return their strength and the change in the effect.

    With "short" the fit without them, cf_y = sigma2_short / sigma2 - 1 and cf_d = nu2 / nu2_short -
    1, each clipped to [0, 1]. `Sensitivity` defines the terms and gives the source.
    """
    sample = arrays.sample
    options = arrays.options
    if options is None:
        raise OptionError(
            "benchmark refits by isotonic matching; call it on that estimator's results."
        )
    inputs = list(map(str, sample.encoder.inputs))
    known = [*inputs, *sample.design.names]
    if not known:
        raise OptionError("benchmark leaves out a covariate, and this model has none.")
    for name in names:
        if name not in known:
            raise OptionError(
                f"benchmark must name covariates, {listed(dict.fromkeys(known), 12)}; found "
                f"{shown(name)}.{suggestion(name, known)}"
            )
        if sample.exact and name in (variable.name for variable in sample.exact.variables):
            raise OptionError(
                f"{name!r} is matched exactly, so it cannot be left out as a benchmark."
            )
    outcome = Outcome("", arrays.fitted.values)
    design = _without(sample.design, names)
    if design is None:
        short = _without_covariates(sample, outcome)
    else:
        variables = [
            each for each in sample.variables if {each.name, *each.sources}.isdisjoint(names)
        ]
        adjusters = sample.adjusters and _without(sample.adjusters, names)
        fewer = replace(sample, design=design, variables=variables, adjusters=adjusters)
        weighting = isotonic_weighting(fewer, options).calibrated([outcome], None)
        fit = weighting.fit_means(outcome)
        effect = fit.means[1] - fit.means[0]
        short = BiasBound.of(fit.rows, options.estimand, float(effect), 0.0)
    return {
        "cf_y": float(np.clip(short.sigma2 / (full.sigma2 or np.inf) - 1, 0, 1)),
        "cf_d": float(np.clip(full.nu2 / short.nu2 - 1, 0, 1)),
        "change": short.effect - full.effect,
    }


def _without(design: DesignMatrix, names: Sequence[str]) -> DesignMatrix | None:
    """Leave out the named columns, and all that are made from them."""
    kept = [
        at
        for at, (name, sources) in enumerate(zip(design.names, design.sources, strict=True))
        if {name, *sources}.isdisjoint(names)
    ]
    if not kept:
        return None
    columns = design.columns[kept]
    return DesignMatrix(columns, tuple(design.names[at] for at in kept), find_basis(columns)[1])


def _without_covariates(sample: Sample, outcome: Outcome) -> BiasBound:
    """Return the bound's parts for a difference in means, where nu2 = 1 / p + 1 / (1 - p)."""
    weights = sample.row_weights
    arm = sample.treated.astype(np.intp)
    shares = np.bincount(arm, weights) / sample.n_rows
    means = np.bincount(arm, weights * outcome.centred) / np.bincount(arm, weights)
    sigma2 = np.mean(weights * (outcome.centred - means[arm]) ** 2)
    return BiasBound(
        means[1] - means[0], float(sigma2), float(np.sum(1 / shares)), np.zeros((2, 2))
    )
