library(riskRegression)
library(prodlim)
library(survival)
cohort <- read_table("cohort")
terms <- setdiff(names(cohort), c("time", "status", "arm"))
cohort$arm <- factor(cohort$arm)

report({
  outcome <- CSC(reformulate(c("arm", terms), "Hist(time, status)"), cohort)
  chance <- glm(reformulate(terms, "arm"), binomial, cohort)
  censoring <- coxph(Surv(time, status == 0) ~ strata(arm), cohort, x = TRUE, y = TRUE)
  found <- ate(outcome, chance, censoring, cohort, times = horizon, cause = 1, verbose = FALSE)
  found$meanRisk$estimate
})
