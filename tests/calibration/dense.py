"""An outcome's design with every kind of column, and its ridge regression as dense matrices."""

import numpy as np

from isoate._calibration.regression import OutcomeDesign
from isoate._calibration.terms import Atom, Term
from isoate._data.variables import Variable
from tests.small import dummies

TERMS = [
    Term((Atom(0, "square", 0.3),)),
    Term((Atom(1, "rise", -0.2),), arm=1),
    Term((Atom(0, "line", 0.1), Atom(1, "line", 0.4)), group="a:b"),
]


def variables_of(columns):
    return [Variable(f"x{at}", f"x{at}", each) for at, each in enumerate(columns)]


def design_of(data, terms=TERMS, n_of_score=3):
    of_score = np.sin(np.arange(2, 2 + n_of_score)[:, None] * data.covariates[-1])
    return OutcomeDesign(data, variables_of(data.covariates), terms, of_score)


def matrices(regression):
    """Return the columns under each arm and as observed, with dummies of any strata; and ridges."""
    data, design = regression.data, regression.design
    strata = dummies(data.exact)[1:] if data.absorbs_strata else np.empty((0, data.n_rows))
    columns = design.columns(data, slice(None))
    by_arm = np.array([np.vstack([columns * each[:, None], strata]) for each in design.by_arm])
    ridges = np.diag(np.append(data.n_rows * regression.penalties, np.zeros(len(strata))))
    return by_arm, np.where(data.treated, by_arm[1], by_arm[0]), ridges


def hats(regression):
    """Return, for each arm, the matrix that takes the outcome to the predictions."""
    by_arm, observed, ridges = matrices(regression)
    weighted = observed * regression.data.weights
    return by_arm.transpose(0, 2, 1) @ np.linalg.solve(weighted @ observed.T + ridges, weighted)
