# Delayed entry, hazard ratios by period, Fine and Gray's ratio and medians, on our weights.
library(survival)
rows <- read.csv("competing_rows.csv")
rows$entry <- floor(rows$time * (seq_len(nrow(rows)) %% 4) / 5)
hr <- function(formula, data) exp(coef(coxph(formula, data, weights = w)))
found <- c()
for (arm in 0:1) {
  own <- rows[rows$t == arm, ]
  fit <- survfit(Surv(entry, time, status > 0) ~ 1, own, weights = w)
  found[sprintf("entry Risk%d(%s)", arm, c(3, 7.5))] <- 1 - summary(fit, times = c(3, 7.5))$surv
  found[paste0("median ", arm)] <- quantile(fit, 0.5)$quantile
}
found["entry HR"] <- hr(Surv(entry, time, status > 0) ~ t, rows)
split <- survSplit(Surv(time, status == 1) ~ t + w, rows, cut = c(2, 6), episode = "period", event = "event")
found["HR(0 to 2)"] <- hr(Surv(tstart, time, event) ~ t, split[split$period == 1, ])
found["HR(2 to 6)"] <- hr(Surv(tstart, time, event) ~ t, split[split$period == 2, ])

# cmprsk takes no weights and has another rule for ties, so it gets equal arms and no ties.
even <- transform(rows, time = time + seq_along(time) / 1000)
even <- rbind(head(even[even$t == 0, ], 150), head(even[even$t == 1, ], 150))
found["untied SHR"] <- exp(with(even, cmprsk::crr(time, status, cbind(t), cengroup = t, gtol = 1e-10))$coef)

# finegray() leaves the weights out of its curve for censoring, so here that curve is by hand.
long <- with(rows, data.frame(start = 0, stop = time, event = status == 1, t = t, w = w))
times <- sort(unique(rows$time[rows$status == 1]))
for (arm in 0:1) {
  own <- rows[rows$t == arm, ]
  fit <- survfit(Surv(time + 1e-3 * (status == 0), status == 0) ~ 1, own, weights = w)
  uncensored <- stepfun(fit$time, c(1, fit$surv))
  for (at in which(own$status == 2 & own$time < max(times))) {
    stops <- times[times > own$time[at]]
    weights <- own$w[at] * uncensored(stops) / uncensored(own$time[at])
    later <- data.frame(start = c(own$time[at], head(stops, -1)), stop = stops, event = FALSE, t = arm, w = weights)
    long <- rbind(long, later[weights > 0, ])
  }
}
found["SHR"] <- hr(Surv(start, stop, event) ~ t, long)
writeLines(
  c(paste("# survival", packageVersion("survival")), "name,value", sprintf("%s,%.12g", names(found), found)),
  "entry.csv"
)
