"""Predict the score and both outcomes for each fold from the other folds."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._data.sample import Outcome, Sample
from isoate._scores.cohort import Cohort
from isoate._scores.rule import LINKS
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import shown
from isoate._util.seeds import FOLDS, stream
from isoate.comparison._regression import fit_outcomes
from isoate.comparison._score import fit_score, with_constant
from isoate.exceptions import OptionError, OverlapError


def check_learner(name: str, learner: Any, method: str) -> None:
    """Refuse anything but an unfitted instance with scikit-learn's methods."""
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, method)):
        raise OptionError(
            f"{name} must be an instance with fit() and {method}(), as in scikit-learn; found "
            f"{shown(learner)}."
        )


def assign_folds(sample: Sample, n_folds: int, seed: int) -> Ints:
    """Deal whole clusters, or each arm's rows, evenly into folds."""
    rng = stream(seed, FOLDS)
    if sample.clusters is not None:
        return (rng.permutation(sample.clusters.max() + 1) % n_folds)[sample.clusters]
    order = rng.permutation(sample.n_rows)
    folds = np.empty(sample.n_rows, dtype=np.intp)
    folds[order[sample.treated[order].argsort(kind="stable")]] = np.arange(sample.n_rows) % n_folds
    return folds


@dataclass(frozen=True)
class CrossFitter:
    """Folds and raw columns go by the sample's rows, so a row's copies share a fold."""

    folds: Ints
    link: str
    score_columns: Floats
    outcome_columns: Floats
    propensity_learner: Any
    outcome_learner: Any

    def __call__(self, cohort: Cohort, outcome: Outcome) -> tuple[Floats, Floats]:
        """Return each row's score, and its two predicted (centred) outcomes."""
        folds = cohort.pick(self.folds)
        scores, outcomes = np.empty(len(folds)), np.empty((2, len(folds)))
        for fold in np.unique(folds):
            held = folds == fold
            train, test = (cohort.take(np.flatnonzero(~held)), cohort.take(np.flatnonzero(held)))
            if train.smaller_arm < 2:
                raise OverlapError("Each arm needs 2 rows outside every fold. Use more folds.")
            scores[held], outcomes[:, held] = (
                self._score(train, test),
                self._outcomes(train, test, outcome),
            )
        if not (np.isfinite(outcomes).all() and np.isfinite(scores).all()):
            raise OptionError("A learner must predict finite numbers; one predicted NaN or inf.")
        return scores, outcomes

    def _score(self, train: Cohort, test: Cohort) -> Floats:
        if self.propensity_learner is None:
            coefficients = fit_score(train, self.link).coefficients
            return LINKS[self.link](coefficients @ with_constant(test.covariates))
        rows = self.score_columns.T
        learner = _fitted(
            self.propensity_learner, rows[train.positions], train.treated * 1, train.weights
        )
        return np.asarray(learner.predict_proba(rows[test.positions]))[:, 1]

    def _outcomes(self, train: Cohort, test: Cohort, outcome: Outcome) -> Floats:
        if self.outcome_learner is None:
            return fit_outcomes(train, train.pick(outcome.centred)).coefficients @ with_constant(
                test.regressors
            )
        rows, predictions = self.outcome_columns.T, []
        for arm in (0, 1):
            own = train.take(np.flatnonzero(train.treated == arm))
            learner = _fitted(
                self.outcome_learner, rows[own.positions], own.pick(outcome.values), own.weights
            )
            predictions.append(np.ravel(learner.predict(rows[test.positions])))
        return np.array(predictions, dtype=float) - outcome.level


def _fitted(learner: Any, rows: Floats, target: np.ndarray, weights: Floats | None) -> Any:
    fresh = copy.deepcopy(learner)
    if weights is None:
        fresh.fit(rows, target)
        return fresh
    try:
        fresh.fit(rows, target, sample_weight=weights)
    except (TypeError, ValueError) as error:
        if "sample_weight" not in str(error):
            raise
        raise OptionError(
            f"With weights, a learner's fit() must take sample_weight; that of "
            f"{type(learner).__name__} does not. Choose another learner."
        ) from None
    return fresh
