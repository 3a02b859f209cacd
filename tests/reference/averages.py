"""Write diff-diff's averages, its balanced event study and its bounds, on staggered_rows.csv."""

import diff_diff
import pandas as pd

rows = pd.read_csv("staggered_rows.csv")
found = {}
for comparison, theirs in (("never", "never_treated"), ("not-yet", "not_yet_treated")):
    model = diff_diff.CallawaySantAnna(theirs, 0, "reg", base_period="universal")
    fit = model.fit(rows, "y", "id", "year", "first", aggregate="all")
    found[comparison, "cell"] = fit.overall_att, fit.overall_se
    for multiple in (0.5, 2):
        bounds = diff_diff.HonestDiD("relative_magnitude", multiple).fit(fit)
        found[comparison, f"M={multiple}"] = bounds.lb, bounds.ub
    found[comparison, "event"] = bounds.original_estimate, bounds.original_se
    balanced = model.fit(rows, "y", "id", "year", "first", aggregate="event_study", balance_e=2)
    for time in (-2, 0, 1, 2):
        each = balanced.event_study_effects[time]
        found[comparison, f"balanced {time}"] = each["effect"], each["se"]
with open("averages.csv", "w") as file:
    file.write(f"# diff-diff {diff_diff.__version__}\n")
    table = pd.DataFrame(found, ["first", "second"]).T.rename_axis(["comparison", "name"])
    table.to_csv(file, float_format="%.10g")
