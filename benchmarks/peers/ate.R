library(riskRegression)
library(prodlim)
library(survival)
cohort <- read_table("cohort")
used <- setdiff(names(cohort), c("time", "status", "arm"))
cohort$arm <- factor(cohort$arm)
risks <- reformulate(c("arm", used), "Hist(time, status)")
confounders <- reformulate(used, "arm")

# Its fastest form with standard errors, which takes the three models as known.
report({
  outcome <- CSC(risks, cohort)
  chance <- glm(confounders, binomial, cohort)
  censoring <- coxph(Surv(time, status == 0) ~ strata(arm), cohort, x = TRUE, y = TRUE)
  found <- ate(outcome, chance, censoring, cohort, times = horizon, cause = 1, verbose = FALSE,
               known.nuisance = TRUE)
  c(found$meanRisk$estimate, found$meanRisk$se)
})
