"""Write the matching weights that matchit.R describes."""

import pandas as pd

import isoate

data = isoate.datasets.load_nhefs()
formula = "wt82_71 ~ qsmk | sex + age + I(age**2) + smokeintensity + wt71"
columns = {"sampling": 1 + data["seqn"] % 5}
for estimand in ("ate", "att", "atc"):
    for name, weights in ((estimand, None), (f"{estimand}_sampled", columns["sampling"])):
        model = isoate.IsotonicMatching.from_formula(
            formula, data, estimand=estimand, weights=weights, flexible=False
        )
        columns[name] = model.fit(n_boot=0).matching_weights
pd.DataFrame(columns).to_csv("weights.csv", index=False, float_format="%.9g")
