library(mice)
library(survival)
cohort <- read_table("cohort")
cohort[is.na(cohort)] <- NA
for (name in strsplit(factors, " ")[[1]]) cohort[[name]] <- factor(cohort[[name]])

# The outcome predicts as it does in riskset. Making those columns is not timed.
for (cause in 1:2) {
  event <- as.numeric(cohort$status == cause)
  curve <- survfit(Surv(cohort$time, event) ~ 1, timefix = FALSE)
  cohort[[paste0("event", cause)]] <- event
  cohort[[paste0("hazard", cause)]] <- curve$cumhaz[match(cohort$time, curve$time)]
}
used <- cohort[setdiff(names(cohort), c("time", "status"))]
rounds <- if (sum(colSums(is.na(used)) > 0) > 1) 5 else 1

report({
  made <- mice(used, m = copies, maxit = rounds, seed = 1, printFlag = FALSE)
  sapply(seq_len(copies), function(j) complete(made, j)[[filled]])
})
