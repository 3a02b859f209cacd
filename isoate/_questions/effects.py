"""The mean effect on several outcomes, in any subgroups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from isoate._data.build import outcome_on
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression
from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._methods.weighting import Weighting, means_part
from isoate._questions.engine import Answer, infer
from isoate._questions.study import Study, naming
from isoate._util.findings import Finding, announce
from isoate.exceptions import DataError, OverlapWarning

_REMEDIES = {
    SCORE_INTERVAL: "Use effect() for this outcome alone, with subset= for a subgroup: its "
    "summary shows the score interval."
}


def mean_effects(
    study: Study, outcomes: Sequence[Expression], by: Sequence[Column], options: FitOptions
) -> Answer:
    """Estimate POM1 - POM0 for each outcome, subgroup by subgroup."""
    parts, labels, is_estimated = [], [], []
    notes: list[Finding] = []
    for expression in outcomes:
        name, needed = expression.name, list(expression.columns.values())
        with naming(f"For the outcome {name!r}"):
            if by:
                weightings, on_columns = study.subgroups(by, needed, options.progress)
                notes += on_columns
            else:
                weightings = {"": study.weighting(needed, options.progress)}
            for group, weighting in weightings.items():
                label = Label(f"{name} [{group}]", "effect", name, group, 0, name)
                is_estimated.append(isinstance(weighting, Weighting))
                if isinstance(weighting, Weighting):
                    label = label if group else Label(name, outcome=name)
                    label = replace(label, nobs=weighting.sample.n_rows)
                    outcome = outcome_on(expression, weighting.sample)
                    parts.append(means_part(weighting, outcome, options, name=label.name))
                else:
                    cause = f"{label.name} cannot be estimated, and is NaN. {weighting}"
                    remedy, brief = "Join it to a like subgroup.", "a subgroup has no estimate"
                    notes.append(Finding(cause, OverlapWarning, remedy, brief=brief))
                labels.append(label)
    if not parts:
        raise DataError(f"No subgroup can be estimated. {notes[-1].cause}")
    announce(dict.fromkeys(notes))

    def effects(three: EstimateSet) -> EstimateSet:
        own = [label for label, estimated in zip(labels, is_estimated, strict=True) if estimated]
        found = three.combined(own, np.kron(np.eye(len(parts)), [1.0, 0.0, 0.0]))
        return found.among(labels, np.array(is_estimated))

    answer = infer(parts, options, effects, study.units_of, _REMEDIES)
    return answer._replace(metadata=answer.metadata.noting(*notes))
