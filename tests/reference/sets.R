# MatchIt's sets of several partners, and its weights, on the rows that pairs.R writes.
library(MatchIt)
rows <- read.csv("pairs.csv", comment.char = "#")
cases <- list(
  plain = list(ratio = 2), caliper = list(ratio = 4, caliper = 0.2),
  exact = list(ratio = 3, exact = ~g, caliper = 0.5), replace = list(ratio = 3, replace = TRUE),
  near = list(ratio = 4, replace = TRUE, caliper = 0.1, exact = ~g),
  atc = list(ratio = 2, estimand = "ATC", replace = TRUE, caliper = 0.3)
)
found <- do.call(rbind, lapply(names(cases), function(name) {
  fit <- do.call(matchit, c(list(t ~ x + z, rows, link = "linear.logit"), cases[[name]]))
  partners <- t(fit$match.matrix)
  partner <- as.integer(partners)
  seeker <- as.integer(colnames(partners))[col(partners)]
  na.omit(data.frame(name, seeker = seeker - 1, partner = partner - 1, weight = signif(fit$weights[partner], 8)))
}))
writeLines(c(paste("# MatchIt", packageVersion("MatchIt")), capture.output(write.csv(found, row.names = FALSE, quote = FALSE))), "sets.csv")
