# MatchIt's one-to-one pairs on made-up rows, which this also writes.
library(MatchIt)
set.seed(1)
rows <- data.frame(x = round(rnorm(150), 4), z = round(rnorm(150), 4), g = rep(1:3, 50))
rows$t <- rbinom(150, 1, plogis(rows$x - 0.5 * rows$z - 0.5))
cases <- list(
  plain = list(), caliper = list(caliper = 0.2), exact = list(exact = ~g, caliper = 0.5),
  replace = list(replace = TRUE), atc = list(estimand = "ATC", caliper = 0.3)
)
for (name in names(cases)) {
  found <- do.call(matchit, c(list(t ~ x + z, rows, link = "linear.logit"), cases[[name]]))$match.matrix
  rows[rownames(found), name] <- as.integer(found) - 1
}
writeLines(c(paste("# MatchIt", packageVersion("MatchIt")), capture.output(write.csv(rows, row.names = FALSE, na = ""))), "pairs.csv")
