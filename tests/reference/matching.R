# Nearest-neighbour matching on a logit score, with replacement and ties averaged.
library(Matching)
data <- read.csv("../../isoate/datasets/nhefs.csv")
formulas <- c(smooth = "qsmk ~ sex + age + smokeintensity + wt71", tied = "qsmk ~ sex + age")
cases <- expand.grid(score = names(formulas), estimand = c("ATE", "ATT", "ATC"),
                     n_matches = c(1, 4), stringsAsFactors = FALSE)

for (i in seq_len(nrow(cases))) {
  score <- fitted(glm(formulas[[cases$score[i]]], binomial, data, epsilon = 1e-14))
  found <- Match(data$wt82_71, data$qsmk, score, estimand = cases$estimand[i],
                 M = cases$n_matches[i], Var.calc = 1, distance.tolerance = 1e-20,
                 tolerance = 1e-20)
  cases[i, c("estimate", "std_err")] <- c(found$est, found$se)
}
writeLines(c(paste("# Matching", packageVersion("Matching"), "on", R.version.string),
             capture.output(write.csv(cases, row.names = FALSE))), "matching.csv")
