"""Write a cohort with tied times and a competing cause, and our weights, for competing.R."""

from tests.support import competing_study

data, matched = competing_study()
rows = data[["t", "time", "status"]].assign(w=matched.matching_weights)
rows.to_csv("competing_rows.csv", index=False, float_format="%.10g")
