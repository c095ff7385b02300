library(riskRegression)
library(prodlim)
library(survival)
cohort <- read_table("cohort")
risk <- list(model = matrix(cohort$risk))

report({
  scores <- Score(risk, Hist(time, status) ~ 1, cohort, times = horizon, cause = 1, null.model = FALSE)
  pairs <- pec::cindex(risk, Hist(time, status) ~ 1, cohort, eval.times = horizon, cause = 1, verbose = FALSE)
  c(scores$Brier$score$Brier, scores$AUC$score$AUC, pairs$AppCindex$model)
})
