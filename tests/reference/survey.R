# The standard error of the mean of our influence values, in a subpopulation of a survey.
library(survey)
rows <- read.csv("influence.csv")
design <- svydesign(~unit, strata = ~stratum, weights = ~v, data = rows, nest = TRUE)
part <- subset(design, !is.na(influence))
error <- SE(svytotal(~influence, part)) / sum(weights(part))
writeLines(
  c(paste("# survey", packageVersion("survey")), "std_err,df", sprintf("%.12g,%d", error, degf(design))),
  "survey.csv"
)
