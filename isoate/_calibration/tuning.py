"""The calibration's tuned numbers, each with its reason. docs/trust.md has the studies."""

import numpy as np

# The weights

# Over N, the ridge on the user's whitened columns. It stops short where balance would leave few
# rows with weight. From 10 to 30, the errors in our studies differ by under 4%.
COLUMN_RIDGE = 15.0
MARGIN = 0.5  # of the range of an arm's predictions; the target's may lie so far beyond each end
MUCH_BEYOND = 0.05  # with more of the target beyond that range, the margin is narrower

# The terms that are searched

FEWEST_ROWS = 10  # on each side of a knot
FEWEST_NONZERO = 5  # a term on fewer rows is a dummy for those rows
KNOT_SHARES = np.array([0.05, 0.1, 0.2, 0.3, 0.4])  # from each end; the median is a knot too
KNOT_SHIFTS = (-1 / 3, 1 / 3)  # of the gap between knots, so that three searches cover it evenly
KNOT_REACHES = (0.05, 0.02, 0.008)  # shares of the rows by which a knot may move, ever finer
MOST_ATOMS = 3  # longer products rest on too few rows to tell apart
ROWS_FOR_A_TERM = 10  # to balance a tenth as many columns as rows adds a tenth to the variance

# When a term enters and stays. A gain is a squared t statistic.

SCORE_RIDGE = 1.0  # a standard normal prior on each whitened slope keeps a separating term finite
SCORE_STAY_SHARE = 0.3  # a term stays while its gain is above this share of its penalty
OUTCOME_STAY_SHARE = 0.8
OUTCOME_PENALTY_FACTOR = 0.75  # a needless term costs less in the outcome than in the score
ROBUST_SHARE = 0.6  # a robust statistic is noisy, so it need reach only this share of the penalty
RUNNER_UP_FACTOR = 0.45  # a runner-up has two thirds of the t statistic that a term needs
LEAST_SHARE_OF_BEST = 0.1  # a far weaker term may only offset the best one's misplaced knot
AIC_PENALTY = 2.0  # for each parameter: a term's slope, or the move of a knot
SHARING_PENALTY = 4.0  # the arms share a term unless that loses two standard errors' worth
# A step and its complement fit alike, but lead to different products. To break the tie, the gain of
# the simpler or sparser term is raised by up to this share, and by a tenth of it where the fit is
# poor.
TIE_BREAK = 0.02

# Groups of terms, and curves

GROUP_LEVEL = 0.005  # for each kind of group, shared among its members
CURVE_LEVEL = 0.001
NEAR_MISS = 1.5  # in z: a group that passes one time in fifteen falls this short on average
CURVE_KNOTS = 0.7  # times the cube root of the rows, as with a histogram's bins

# The variance

# A regression with fewer residual degrees of freedom has leverages near 1. So the user's columns
# get a ridge, which rises from 0 here to 1 (a standard normal prior) where none is left.
LEAST_DF = 5
DF_OF_A_CHOICE = 2  # beyond its slope's; MARS charges three in all (Friedman 1991)

# Limits on the work, which a search seldom reaches

MOST_ROWS = 20_000  # single terms are searched for on so many; groups are tested on all rows
MOST_ROUNDS = 30
MOST_TERMS = 150
ADDED_IN_A_ROUND = 12
MOST_REJECTIONS = 40  # each costs a pass over the rows
MOST_FAILURES = 4  # the screen ranks groups well, so a later one seldom passes
MOST_GROUP_COLUMNS = 600  # a wider group takes minutes
MANY_VARIABLES = 100  # with more, each gets three knots, and only so many codes start products
# The screen ignores the model, so exact gains are taken of its best products and single atoms.
# The quotas keep near copies of one term from filling that list.
SHORTLIST = 120
SINGLES = 30
FOR_A_PARENT_AND_VARIABLE = 3
FOR_A_VARIABLE = 20
