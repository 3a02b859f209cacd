"""How the format version 1 fixture was made."""

import json
from pathlib import Path

import isoate

data = isoate.datasets.load_nhefs().head(250).set_index("seqn")
data["sex"] = data["sex"].map({0: "male", 1: "female"})
data.loc[data.index[3], "age"] = None
formula = "wt82_71 ~ qsmk | sex + center(age) + np.log(wt71)"
options = {"weights": "smokeyrs", "groups": "smokeintensity", "adjust": "age + wt71"}
results = isoate.IsotonicMatching.from_formula(formula, data, **options).fit(n_boot=20, rng=1)
results.save("version1.pickle")
names = ("params", "bse", "bse_bootstrap", "index_params", "index_bse")
figures = {name: getattr(results, name).tolist() for name in names}
Path("version1.json").write_text(json.dumps(figures | {"notes": results.notes}, indent=1) + "\n")
