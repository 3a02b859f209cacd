"""The effect of quitting smoking on weight gain, in the NHEFS data."""

import isoate

FORMULA = (
    "wt82_71 ~ qsmk | sex + race + age + I(age**2) + C(education)"
    " + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)"
    " + C(exercise) + C(active) + wt71 + I(wt71**2)"
)

data = isoate.datasets.load_nhefs()
results = isoate.IsotonicMatching.from_formula(FORMULA, data).fit(rng=1)
print(results.summary())
