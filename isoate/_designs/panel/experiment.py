"""Randomisation inference for a panel, by permuting the dates of adoption."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from isoate._data.variables import ExactStrata
from isoate._designs.panel.design import PanelDesign
from isoate._inference.permutation import Experiment, assigned_units, strata_of_units, stray_words
from isoate._records.answer import Answer
from isoate._util.arrays import Floats, Ints


def panel_experiment(
    design: PanelDesign, fit: Callable[[Sequence[PanelDesign]], Answer]
) -> Experiment:
    """Permute among the units that take part, by cluster and within any exact strata."""
    panel = design.panel
    units = np.flatnonzero(design.is_in_use & ~design.is_early)
    dates, codes = np.unique(
        [panel.adoption.cohorts[units], panel.adoption.untreated_to[units]],
        axis=1,
        return_inverse=True,
    )
    exact = [each.take(panel.some_row[units]) for each in design.inputs.exact]
    strata = [ExactStrata.of("exact", exact).of_row] if exact else []
    of_unit, treatments, strata = assigned_units(codes.ravel(), design.units_of(units), strata)
    strata_of = strata_of_units(of_unit, strata)
    who = "cluster" if len(treatments) < len(units) else design.noun
    where = ", within strata" if strata_of.any() else ""
    words = (
        f"The dates of adoption are permuted among the {who}s{where}. The test is exact if they "
        "were assigned at random in that way. Otherwise it is approximate, under parallel trends."
    ) + stray_words(codes.ravel(), treatments[of_unit], design.noun)
    refit = partial(_refit, design, fit, units, dates, of_unit)
    return Experiment(treatments, strata_of, refit, len(design.outcome), words)


def _refit(
    design: PanelDesign,
    fit: Callable[[Sequence[PanelDesign]], Answer],
    units: Ints,
    dates: Ints,
    assigned: Ints,
    treatments: Ints,
) -> tuple[Floats, Floats]:
    """Estimate under permuted dates the effects on the outcome and on the actual status.

    Under a constant effect c, the outcome less c times the status does not depend on the dates. The
    two estimates and their covariance thus give the test of any c.
    """
    panel = design.panel
    real = panel.adoption
    status = 0 * design.outcome  # it is missing where the outcome is
    for step, rows in zip(panel.periods.steps, panel.rows, strict=True):
        status[rows] += real.cohorts[panel.unit_of_row[rows]] <= step
    permuted = np.array([real.cohorts, real.untreated_to])
    permuted[:, units] = dates[:, treatments[assigned]]
    panel = replace(panel, adoption=real._replace(cohorts=permuted[0], untreated_to=permuted[1]))
    of_outcome = replace(design, panel=panel)
    both = fit([of_outcome, replace(of_outcome, outcome=status, outcome_name="")]).estimates
    return both.values, both.covariance
