"""The estimator of Xu and Otsu (2025), "Isotonic propensity score matching". Every match runs it.

In the order of the computation, with the paper's numbers:

==================  =============================================  ============================
In the paper        What                                           Here
==================  =============================================  ============================
(2), (13)           The isotonic regression of W on X or X'alpha   `cells.isotonic_runs`
(12), (14)          The equation for alpha                         `index.score_equation`
(14)                Its solution                                   `index.find_index`
(6)                 W averaged over N^(2/3) rows at each end       `blocks.pool_ends`
(7)                 The UC-isotonic fit, whose levels are blocks   `blocks.score_levels`
Proposition 3 (ii)  p = N_k1 / N_k                                 `weights.BlockWeights.score`
(8), (15)           The matched set J(i)                           `weights.BlockWeights`
Theorem 2           Matching as inverse probability weighting      `weights.block_weights`
(9), (16)           The estimate of tau                            `estimate.BlockFit`
(17), Theorem 5     m and M                                        `estimate.influence_terms`
(17)                A                                              `index_term.index_term`
(17)                p', the derivative of the link                 `slope.score_slopes`
==================  =============================================  ============================

======  ========================================================  ==========================
Symbol  Meaning                                                   Name
======  ========================================================  ==========================
Y, W    The outcome and the treatment, on each of N rows          ``outcome``, ``treated``
X       The covariates, whitened, with one variable in each row   ``covariates``
alpha   The coefficients of the index X'alpha, of length 1        ``direction``
p       The propensity score                                      ``score``
N_kw    The rows of arm w in block k                              ``weight[k, w]``
mu_w    The mean of Y in arm w of a row's block                   ``block_means[k, w]``
e       Y - mu_W                                                  ``residuals``
q       The score of a row's own arm: p or 1 - p                  ``own_score``
T       Ours: membership of the target population; 1 for the ATE  ``target``
kappa   The matching weight; 1 / q for the ATE                    ``multiplier``
v       Ours: the sampling weight, with mean 1                    ``data.weights``
======  ========================================================  ==========================

Every sum and mean is weighted by v; the paper has v = 1. A bootstrap draw is a set of such weights.
Each function states any other departure. `logit` only starts the search for alpha, and
`fast_sorting` and `fast_index` only save time, so a check against the paper can skip all three.
"""
