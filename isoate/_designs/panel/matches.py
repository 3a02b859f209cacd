"""Each cohort's match in its first treated period: its sizes, balance and weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoate._checks.balance import balance_table, by_arm, by_level
from isoate._checks.characteristics import Groups, model_characteristics, stacked
from isoate._data.sample import Rows, Sample
from isoate._designs.panel.contrasts import CellEffect
from isoate._designs.panel.fit import PanelFit
from isoate._records.rows import FitArrays
from isoate.exceptions import OptionError


@dataclass(frozen=True)
class CohortMatch:
    """A cohort's ``weights`` by unit, and its ``size``. With covariates, it has ``arrays``."""

    weights: pd.Series
    size: float
    arrays: FitArrays | None


def _first_treated_periods(fits: Sequence[PanelFit]) -> Iterator[tuple[str, PanelFit, CellEffect]]:
    """Yield each cohort's name, fit and first cell from its adoption on, for the first outcome."""
    for fit in fits:
        design = fit.design
        if design.outcome_name == fits[0].design.outcome_name:
            for cohort in fit.cohorts:
                first = next(x for x in fit.effects if x.cohort == cohort and x.event_time >= 0)
                yield design.named(design.panel.cohort_name(cohort)), fit, first


def cohort_matches(fits: Sequence[PanelFit]) -> dict[str, CohortMatch]:
    """Return the match of each cohort, by its name."""
    found = {}
    for name, fit, first in _first_treated_periods(fits):
        contrast = first.cell.contrasts[-1]
        arrays = first.compared.arrays
        if arrays:
            sample = replace(arrays.sample, rows=Rows(fit.design.inputs.index, contrast.rows))
            arrays = replace(arrays, sample=sample)
        by_unit = pd.Series(first.compared.weights, fit.design.panel.labels[contrast.units])
        found[name] = CohortMatch(
            by_unit, fit.sizes.values[fit.cohorts.index(first.cohort)], arrays
        )
    return found


def cell_rows(fits: Sequence[PanelFit]) -> pd.DataFrame:
    """List the units of every contrast, with the outcome and the weights that give its effect."""
    frames = []
    for fit in fits:
        design = fit.design
        panel = design.panel
        for cell in fit.effects:
            pairs = zip(cell.cell.contrasts, cell.estimated, strict=True)
            for number, (contrast, estimated) in enumerate(pairs):
                columns = {
                    "outcome": design.outcome_name,
                    "subgroup": design.subgroup,
                    "cohort": panel.cohort_name(cell.cohort),
                    "period": panel.periods.names[cell.cell.period],
                    "contrast": number,
                    "sign": contrast.sign,
                    "unit": panel.labels[contrast.units].to_flat_index(),
                    "treated": 1 * contrast.treated,
                    "value": contrast.outcome,
                    "matching_weights": estimated.weights,
                }
                frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def balance_by_cohort(matches: Mapping[str, CohortMatch]) -> pd.DataFrame:
    """Stack the balance of the cohorts that have covariates."""
    found = {
        name: balance_table(each.arrays.sample, each.arrays.weights(), "att")
        for name, each in matches.items()
        if each.arrays
    }
    return by_level(found, "cohort")


def pooled_groups(matches: Sequence[CohortMatch]) -> tuple[list[Sample], Groups]:
    """Stack the cohorts' matches, scaling each arm's weights to sum to the cohort's size."""
    samples = []
    stages = []
    for each in matches:
        arrays = each.arrays
        if arrays:
            sample = arrays.sample
            samples.append(sample)
            both = (by_arm(x, sample.treated) for x in (sample.given_weights, arrays.weights()))
            stages.append([each.size * own.sum(axis=0) for own in both])
    if not samples:
        raise OptionError("There are no covariates to balance.")
    before, after = np.hstack(stages)
    treated = np.concatenate([each.treated for each in samples])
    return samples, Groups(treated, (before, after), "att", copies=1)


def pooled_balance(matches: Sequence[CohortMatch]) -> pd.DataFrame:
    """Return each covariate's standardised differences, over some cohorts together."""
    samples, groups = pooled_groups(matches)
    rows = {}
    for copies in zip(*(model_characteristics(each)[0] for each in samples), strict=True):
        variable = stacked(copies)
        if variable.levels is None:
            rows[variable.name] = groups.differences(variable.values)
        for code, level in enumerate(variable.levels or ()):
            flags = np.where(np.isnan(variable.values), np.nan, variable.values == code)
            rows[f"{variable.name}[{level}]"] = groups.differences(flags)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["smd_before", "smd_after"])


def cohort_table(fits: Sequence[PanelFit]) -> pd.DataFrame:
    """Tabulate each cohort's largest and smallest arms, and its first post-period's match."""
    rows = {}
    for name, fit, first in _first_treated_periods(fits):
        own = [each for each in fit.effects if each.cohort == first.cohort]
        arms = np.array([np.bincount(each.cell.contrasts[-1].treated, minlength=2) for each in own])
        rows[name] = {
            "n": arms[:, 1].max(),
            "n_fewest": arms[:, 1].min(),
            "comparison": arms[:, 0].max(),
            "comparison_fewest": arms[:, 0].min(),
            "effective_comparison": first.compared.effective_controls,
            "no_counterpart": first.compared.unmatched,
            "method": ", ".join(dict.fromkeys(x.method for each in own for x in each.estimated)),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("cohort")
    headings = "Cohort", "Size", "Fewest", "Comparison", "Fewest", "Effective", "No match", "Method"
    note = (
        "Sizes are the most and the fewest in any period. The rest is for the first treated period."
    )
    table.attrs = {
        "notes": [note],
        "headings": dict(zip(["cohort", *table], headings, strict=True)),
    }
    return table
