# MatchIt's balance statistics, on the weights in weights.csv.
library(MatchIt)
data <- read.csv("../../isoate/datasets/nhefs.csv")
weights <- read.csv("weights.csv")
wanted <- c("Means Treated", "Means Control", "Std. Mean Diff.", "Var. Ratio", "eCDF Max")
short <- c("mean_treated", "mean_control", "smd", "variance_ratio", "ks")

describe <- function(case) {
  sampling <- if (grepl("sampled", case)) weights$sampling
  fit <- matchit(qsmk ~ sex + age + I(age^2) + smokeintensity + wt71, data, method = NULL,
                 estimand = toupper(substr(case, 1, 3)), s.weights = sampling)
  # MatchIt multiplies by the sampling weights itself, and describes a matched
  # sample only when it has a method on record.
  fit$weights[] <- if (is.null(sampling)) weights[[case]] else weights[[case]] / sampling
  fit$info$method <- "nearest"
  found <- summary(fit, pair.dist = FALSE)
  table <- cbind(found$sum.all[-1, wanted], found$sum.matched[-1, wanted])
  colnames(table) <- c(paste0(short, "_before"), paste0(short, "_after"))
  data.frame(case, term = rownames(table), table)
}

table <- do.call(rbind, lapply(names(weights)[-1], describe))
writeLines(c(paste("# MatchIt", packageVersion("MatchIt"), "on", R.version.string),
             capture.output(write.csv(table, row.names = FALSE))), "matchit.csv")
