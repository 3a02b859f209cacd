"""The calibration's tuning constants, each with its reason. docs/trust.md has the studies."""

import numpy as np

# The weights

# The ridge on the user's whitened columns is this over N. It gives up exact balance where that
# would put the weight on few rows. From 10 to 30, the errors in our studies differ by under 4%.
COLUMN_RIDGE = 15.0
MARGIN = 0.5  # predictions are clipped this far outside the arm's range, as a share of that range
MUCH_BEYOND = 0.05  # if a larger share of the target is outside the range, the margin is narrower

# The candidate terms

FEWEST_ROWS = 10  # on each side of a knot
FEWEST_NONZERO = 5  # a term that is nonzero on fewer rows would only fit those rows' noise
KNOT_SHARES = np.array([0.05, 0.1, 0.2, 0.3, 0.4])  # quantiles from each end, besides the median
KNOT_SHIFTS = (-1 / 3, 1 / 3)  # shares of the knots' spacing, so three searches cover it evenly
KNOT_REACHES = (0.05, 0.02, 0.008)  # how far a knot's quantile level may move, in successive passes
MOST_ATOMS = 3  # factors in a product; higher interactions are nonzero on too few rows
ROWS_FOR_A_TERM = 10  # balancing k columns on N rows inflates the variance by about k / N

# When a term enters and stays. A gain is a squared t statistic.

SCORE_RIDGE = 1.0  # a N(0, 1) prior on each whitened slope keeps it finite under separation
SCORE_STAY_SHARE = 0.3  # a term stays while its gain is above this share of its penalty
OUTCOME_STAY_SHARE = 0.8
OUTCOME_PENALTY_FACTOR = 0.75  # a needless term costs less in the outcome than in the score
ROBUST_SHARE = 0.6  # a robust statistic is noisy, so it need reach only this share of the penalty
RUNNER_UP_FACTOR = 0.45  # (2/3)^2: a runner-up has two thirds of the t statistic needed to enter
# A round stops at this share of its first gain: weaker terms may only correct a misplaced knot.
LEAST_SHARE_OF_BEST = 0.1
AIC_PENALTY = 2.0  # for each parameter: a term's slope, or the move of a knot
SHARING_PENALTY = 4.0  # a term applies to both arms unless one arm alone gains t^2 > 2^2
# A step and its complement fit equally well, but lead to different products. To break the tie, the
# simpler or sparser term's gain is raised by up to this share.
TIE_BREAK = 0.02

# Groups of terms, and curves

GROUP_LEVEL = 0.005  # the significance level for each kind of group, divided among its members
CURVE_LEVEL = 0.001
NEAR_MISS = 1.5  # a group whose z is this far below the critical value has a power of about 1/15
CURVE_KNOTS = 0.7  # a spline has this times N^(1/3) knots, the rate for a histogram's bins

# The variance

# With fewer residual degrees of freedom, leverages are near 1. The user's columns then get a ridge,
# which rises linearly from 0 at this value to 1 (a standard normal prior) at none.
LEAST_DF = 5
DF_OF_A_CHOICE = 2  # for selecting a term, besides its slope; MARS charges 3 in all (Friedman 1991)

# Limits on the work, which a search seldom reaches

MOST_ROWS = 20_000  # the stepwise search's subsample; groups are tested on all rows
MOST_ROUNDS = 30
MOST_TERMS = 150
ADDED_IN_A_ROUND = 12
MOST_REJECTIONS = 40  # candidates that fail the robust test in a round; each costs a pass
MOST_FAILURES = 4  # groups that fail the exact test; those ranked lower seldom pass
MOST_GROUP_COLUMNS = 600  # a wider group takes minutes
MANY_VARIABLES = 100  # with more, each gets three knots; also caps the dummies used as parents
# The screen is approximate, so exact gains are computed for its best products and single atoms.
# The last two are quotas, which keep near copies of one term from filling the shortlist.
SHORTLIST = 120
SINGLES = 30
FOR_A_PARENT_AND_VARIABLE = 3
FOR_A_VARIABLE = 20
