"""Triple differences: each subgroup's ATT less the first subgroup's, on the former's treated.

Subtracting two separate estimates would weight them to different populations. A trend that the
subgroups share, but that varies with the covariates, would then not cancel.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from isoate._data.formula.coding import TermCovariates
from isoate._designs.panel.design import PanelDesign
from isoate._designs.panel.fit import PanelFit
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._records.answer import Answer
from isoate._util.findings import silenced
from isoate.exceptions import IsoateError, OptionError, OverlapError


def triple_differences(
    labels: Sequence[Label],
    fits: Sequence[PanelFit],
    answer: Callable[[Sequence[PanelDesign]], Answer],
) -> Answer:
    """Compare the subgroups of each outcome. Those that could be estimated have ``fits``."""
    by_key = {(x.design.outcome_name, x.design.subgroup): x.design for x in fits}
    by_label = {x: by_key.get((str(x.outcome), str(x.subgroup))) for x in labels}
    first = {x.outcome: (x, own) for x, own in reversed(by_label.items()) if own}
    differences = []
    names = {}
    for label, own in by_label.items():
        reference, theirs = first.get(label.outcome, (label, None))
        if theirs and label is not reference:
            names[label.name] = Label(f"{label.name} - {reference.name}", outcome=label.outcome)
            if own:
                _refuse_defining_covariates(own, theirs)
                differences.append(own.less(theirs))
    if not differences:
        raise OptionError("A triple difference needs two subgroups that have estimates.")
    with silenced():
        found = answer(differences)
    sizes = {(x.outcome, x.subgroup): x.nobs for x in found.estimates.labels}
    wanted = [
        replace(names[x.name], nobs=None if sizes.get((x.outcome, x.subgroup)) else 0)
        for x in labels
        if x.name in names
    ]
    estimates = found.estimates
    estimates = estimates.select([at for at, x in enumerate(estimates.labels) if x.nobs])
    return found._replace(estimates=replace(estimates.among(wanted), labels=tuple(wanted)))


def if_possible(differences: Callable[[], Answer]) -> EstimateSet | None:
    """Return the estimates, or None if they fail, so that saving and pooling go on."""
    with suppress(IsoateError):
        return differences().estimates
    return None


def _refuse_defining_covariates(own: PanelDesign, reference: PanelDesign) -> None:
    """Refuse a covariate whose values in the two subgroups do not overlap."""
    inputs = own.inputs
    assert isinstance(inputs.covariates, TermCovariates)
    for column in (*inputs.covariates.columns.values(), *inputs.exact):
        rows = (np.flatnonzero(x.is_complete[:-1] & ~column.missing) for x in (own, reference))
        ours, theirs = (pd.Series(column.take(each).values) for each in rows)
        if column.is_labels:
            is_apart = not ours.isin(theirs).any()
        else:
            is_apart = ours.min() > theirs.max() or ours.max() < theirs.min()
        if is_apart:
            raise OverlapError(
                f"A triple difference weights both subgroups to the same covariates, but "
                f"{column.name!r} tells {own.subgroup} from {reference.subgroup}. Leave it out of "
                "the model."
            )
