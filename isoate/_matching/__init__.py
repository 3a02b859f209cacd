"""Xu and Otsu's estimator, and nothing else.

`index` solves for the index, on rows that `sorting` puts in order. `blocks` fits the isotonic score
and gives the matching weights. `influence` has an outcome's means and the terms m, M and A.
"""
