"""The effect of quitting smoking on weight gain, in the NHEFS data."""

import isoate

FORMULA = (
    "wt82_71 ~ qsmk | sex + race + age + C(education)"
    " + smokeintensity + smokeyrs + C(exercise) + C(active) + wt71"
)

data = isoate.datasets.load_nhefs()
results = isoate.IsotonicMatching.from_formula(FORMULA, data).fit(rng=1)
print(results.summary())
