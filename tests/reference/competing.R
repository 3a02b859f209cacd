# Cumulative incidence, the time lost and cause-specific hazard ratios, on our weights.
library(survival)
rows <- read.csv("competing_rows.csv")
found <- c()
for (arm in 0:1) {
  fit <- survfit(Surv(time, factor(status)) ~ 1, rows[rows$t == arm, ], weights = w)
  found[sprintf("Risk%d(%s)", arm, c(3, 7.5))] <- summary(fit, times = c(3, 7.5))$pstate[, 2]
  found[paste0("RMTL", arm)] <- summary(fit, rmean = 9)$table[2, "rmean"]
}
found["HR"] <- exp(coef(coxph(Surv(time, status == 1) ~ t, rows, weights = w)))
found["HR(9)"] <- exp(coef(coxph(Surv(time, status == 1 & time <= 9) ~ t, rows, weights = w)))
writeLines(
  c(paste("# survival", packageVersion("survival")), "name,value", sprintf("%s,%.12g", names(found), found)),
  "competing.csv"
)
