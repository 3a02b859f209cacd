"""Cross-fitting: predict the propensity score and both outcomes of a fold from the other folds."""

from dataclasses import dataclass

import numpy as np

from isoate._checks.overlap import ARMS
from isoate._data.sample import DesignMatrix, EstimationData, Outcome, Sample
from isoate._estimators.aipw.learners import Learner
from isoate._estimators.aipw.regression import fit_outcomes
from isoate._records.score_rule import LINKS
from isoate._util.arrays import Floats, Ints, varying_axes
from isoate._util.findings import listed
from isoate._util.options import FOLDS, stream
from isoate._weighting.logit import fit_score, with_constant
from isoate.exceptions import OptionError, OverlapError


def assign_folds(sample: Sample, n_folds: int, seed: int) -> Ints:
    """Assign rows to folds at random: by whole clusters if any, or else stratified by arm."""
    rng = stream(seed, FOLDS)
    if sample.clusters is not None:
        return (rng.permutation(sample.clusters.max() + 1) % n_folds)[sample.clusters]
    order = rng.permutation(sample.n_rows)
    folds = np.empty(sample.n_rows, dtype=np.intp)
    # Sort the shuffled rows by arm, and number them 0, 1, ..., n_folds - 1, 0, 1, ...
    folds[order[sample.treated[order].argsort(kind="stable")]] = np.arange(sample.n_rows) % n_folds
    return folds


@dataclass(frozen=True)
class CrossFitter:
    """Computes the out-of-fold predictions that AIPW needs.

    ``folds`` is indexed by the original sample's rows. In a bootstrap resample, all copies of a row
    therefore share a fold, and no row helps to predict itself.
    """

    folds: Ints
    link: str
    design: DesignMatrix
    propensity_learner: Learner | None
    outcome_learner: Learner | None

    def __call__(self, data: EstimationData, outcome: Outcome) -> tuple[Floats, Floats]:
        """Return the scores, of shape (n,), and the centred outcome predictions, (2, n)."""
        folds = data.on_these_rows(self.folds)
        scores = np.empty(len(folds))
        outcomes = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            held_out = folds == fold
            train = data.take(np.flatnonzero(~held_out))
            test = data.take(np.flatnonzero(held_out))
            if train.smaller_arm < 2:
                raise OverlapError("Each arm needs 2 rows outside every fold. Use more folds.")
            scores[held_out] = self._score(train, test)
            outcomes[:, held_out] = self._outcomes(train, test, outcome)
        if not (np.isfinite(outcomes).all() and np.isfinite(scores).all()):
            raise OptionError("A learner must predict finite numbers; one predicted NaN or inf.")
        return scores, outcomes

    def refuse_unseen_levels(self, data: EstimationData, rows: Ints) -> None:
        """Raise if one of ``rows`` has a level that no training row of its arm has.

        The model then gives that row a probability near 0 of being in its own arm, and so an
        unbounded inverse weight.
        """
        folds = data.on_these_rows(self.folds)
        basis = self.design.basis
        fold_and_arm = 2 * folds[rows] + data.treated[rows]
        for cell in np.unique(fold_and_arm):
            fold, arm = divmod(int(cell), 2)
            training = data.covariates[:, (folds != fold) & (data.treated == arm)]
            axes = varying_axes(np.atleast_2d(np.cov(training, bias=True)))[1]
            deviations = data.covariates[:, rows[fold_and_arm == cell]].T - training.mean(axis=1)
            # Keep the part of each row that lies in directions in which the training rows do not
            # vary, and map it back to the design's columns in order to name them.
            outside_span = deviations - deviations @ axes @ axes.T
            loadings = np.abs(outside_span @ basis.transform * basis.spread).max(axis=0)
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
            fit = fit_outcomes(train, train.on_these_rows(outcome.centred))
            return fit.coefficients @ with_constant(test.regressors)
        arms = (train.take(np.flatnonzero(train.treated == arm)) for arm in (0, 1))
        means = [
            _learn(self.outcome_learner, own, own.on_these_rows(outcome.values), test)
            for own in arms
        ]
        return np.array(means) - outcome.level


def _learn(learner: Learner, train: EstimationData, target: Floats, test: EstimationData) -> Floats:
    assert train.positions is not None and test.positions is not None
    return learner.predict(train.positions, target, train.weights, test.positions)
