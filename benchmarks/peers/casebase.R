# Sampling and the multinomial fit, with standard errors, as riskset does.
suppressPackageStartupMessages(library(casebase))
cohort <- read_table("cohort")
covariates <- setdiff(names(cohort), c("time", "status"))
formula <- reformulate(c("log(time)", covariates), "status")
set.seed(1)

report({
  fit <- fitSmoothHazard(formula, data = cohort, time = "time", ratio = ratio)
  se <- sqrt(diag(VGAM::vcov(fit)))
  VGAM::coef(fit, matrix = TRUE)[-1, ]
})
