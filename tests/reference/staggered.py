"""Write what diff-diff gives, with no covariates, on a made-up panel that it also writes."""

import diff_diff
import numpy as np
import pandas as pd

rng, n = np.random.default_rng(0), 90
first = rng.choice([0, 2002, 2003, 2005], n)
rows = pd.DataFrame({"id": np.arange(n).repeat(6), "year": np.tile(np.arange(2000, 2006), n)})
rows["first"] = first[rows.id]
since = (rows.year - rows["first"]).where(rows["first"] > 0, -1)
rows["y"] = (
    rng.normal(size=n)[rows.id] + (since >= 0) * (1 + since) + rng.normal(size=6 * n)
).round(2)
rows.to_csv("staggered_rows.csv", index=False)

found = []
for comparison, theirs in (("never", "never_treated"), ("not-yet", "not_yet_treated")):
    for anticipation in (0, 1):
        model = diff_diff.CallawaySantAnna(theirs, anticipation, "reg", base_period="universal")
        fit = model.fit(rows, "y", "id", "year", "first", aggregate="all")
        tables = {
            "group_time": {f"ATT({g}, {t})": x for (g, t), x in fit.group_time_effects.items()},
            "event_study": fit.event_study_effects,
            # With anticipation, they count the periods before adoption as treated.
            "by_cohort": {} if anticipation else fit.group_effects,
        }
        found += [
            [comparison, anticipation, table, name, each["effect"], each["se"]]
            for table, effects in tables.items()
            for name, each in effects.items()
            if each["se"] > 0
        ]
with open("staggered.csv", "w") as file:
    file.write(f"# diff-diff {diff_diff.__version__}\n")
    columns = ["comparison", "anticipation", "table", "name", "coef", "std_err"]
    pd.DataFrame(found, columns=columns).to_csv(file, index=False, float_format="%.10g")
