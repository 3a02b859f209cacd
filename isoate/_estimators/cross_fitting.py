"""Predict the score and both outcomes for each fold from the other folds."""

from dataclasses import dataclass

import numpy as np

from isoate._checks.overlap import ARMS
from isoate._data.sample import DesignMatrix, EstimationData, Outcome, Sample
from isoate._estimators.learners import Learner
from isoate._estimators.regression import fit_outcomes
from isoate._records.rows import LINKS
from isoate._util.arrays import Floats, Ints, varying_axes
from isoate._util.findings import listed
from isoate._util.options import FOLDS, stream
from isoate._weighting.logit import fit_score, with_constant
from isoate.exceptions import OptionError, OverlapError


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
    """Folds and designs go by the sample's rows, so a row's copies share a fold."""

    folds: Ints
    link: str
    design: DesignMatrix
    propensity_learner: Learner | None
    outcome_learner: Learner | None

    def __call__(self, data: EstimationData, outcome: Outcome) -> tuple[Floats, Floats]:
        """Return each row's score, and its two predicted (centred) outcomes."""
        folds = data.on_these_rows(self.folds)
        scores = np.empty(len(folds))
        outcomes = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            held = folds == fold
            train = data.take(np.flatnonzero(~held))
            test = data.take(np.flatnonzero(held))
            if train.smaller_arm < 2:
                raise OverlapError("Each arm needs 2 rows outside every fold. Use more folds.")
            scores[held] = self._score(train, test)
            outcomes[:, held] = self._outcomes(train, test, outcome)
        if not (np.isfinite(outcomes).all() and np.isfinite(scores).all()):
            raise OptionError("A learner must predict finite numbers; one predicted NaN or inf.")
        return scores, outcomes

    def refuse_unseen_levels(self, data: EstimationData, rows: Ints) -> None:
        """Refuse any of ``rows`` that has a level which its arm lacks in the other folds."""
        folds = data.on_these_rows(self.folds)
        basis = self.design.basis
        block_arms = 2 * folds[rows] + data.treated[rows]
        for side in np.unique(block_arms):
            fold, arm = divmod(int(side), 2)
            seen = data.covariates[:, (folds != fold) & (data.treated == arm)]
            axes = varying_axes(np.atleast_2d(np.cov(seen, bias=True)))[1]
            gaps = data.covariates[:, rows[block_arms == side]].T - seen.mean(axis=1)
            unseen = gaps - gaps @ axes @ axes.T
            loadings = np.abs(unseen @ basis.transform * basis.spread).max(axis=0)
            names = [self.design.names[at] for at in np.flatnonzero(loadings > 1e-4)]
            if names:
                raise OverlapError(
                    f"Cross-fitting needs each level in both arms outside every fold. All "
                    f"{ARMS[arm]} rows with one level of {listed(names)} fell into one fold, so "
                    "their weights have no bound. Pool rare levels, leave out folds, or pass "
                    "calibrate=True."
                )

    def _score(self, train: EstimationData, test: EstimationData) -> Floats:
        if self.propensity_learner is None:
            coefficients = fit_score(train, self.link).coefficients
            return LINKS[self.link](coefficients @ with_constant(test.covariates))
        return _learn(self.propensity_learner, train, train.treated * 1, test)

    def _outcomes(self, train: EstimationData, test: EstimationData, outcome: Outcome) -> Floats:
        if self.outcome_learner is None:
            return fit_outcomes(
                train, train.on_these_rows(outcome.centred)
            ).coefficients @ with_constant(test.regressors)
        arms = (train.take(np.flatnonzero(train.treated == arm)) for arm in (0, 1))
        means = [
            _learn(self.outcome_learner, own, own.on_these_rows(outcome.values), test)
            for own in arms
        ]
        return np.array(means) - outcome.level


def _learn(learner: Learner, train: EstimationData, target: Floats, test: EstimationData) -> Floats:
    assert train.positions is not None and test.positions is not None
    return learner.predict(train.positions, target, train.weights, test.positions)
