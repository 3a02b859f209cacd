"""The mean effect on several outcomes, in any subgroups."""

from collections.abc import Sequence

import numpy as np

from isoate._data.build import outcome_on
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression
from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Label
from isoate._methods.weighting import means_part
from isoate._questions.engine import Answer, infer
from isoate._questions.study import Study, naming

_REMEDIES = {
    SCORE_INTERVAL: "Use effect() for this outcome alone, with subset= for a subgroup: its "
    "summary shows the score interval."
}


def mean_effects(
    study: Study, outcomes: Sequence[Expression], by: Sequence[Column], options: FitOptions
) -> Answer:
    """Estimate POM1 - POM0 for each outcome, subgroup by subgroup."""
    parts, labels = [], []
    for expression in outcomes:
        name, needed = expression.name, list(expression.columns.values())
        with naming(f"For the outcome {name!r}"):
            if by:
                weightings = dict(study.subgroups(by, needed, options.progress))
            else:
                weightings = {"": study.weighting(needed, options.progress)}
            for group, weighting in weightings.items():
                nobs, outcome = weighting.sample.n_rows, outcome_on(expression, weighting.sample)
                if group:
                    labels.append(Label(f"{name} [{group}]", "effect", name, group, nobs, name))
                else:
                    labels.append(Label(name, outcome=name, nobs=nobs))
                parts.append(means_part(weighting, outcome, options, name=labels[-1].name))
    effects = np.kron(np.eye(len(parts)), [1.0, 0.0, 0.0])  # the first of each part's three
    return infer(
        parts, options, lambda three: three.combined(labels, effects), study.units_of, _REMEDIES
    )
