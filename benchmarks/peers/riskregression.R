library(riskRegression)
library(prodlim)
library(survival)
cohort <- read_table("cohort")
terms <- names(cohort)[-(1:2)]
times <- quantile(cohort$time, seq(0.09, 0.9, length.out = 10), names = FALSE)

report({
  fit <- CSC(reformulate(terms, "Hist(time, status)"), cohort)
  found <- predict(fit, cohort[1:100, terms] / 2, times = times, cause = 1, se = TRUE,
                   product.limit = FALSE)
  c(t(found$absRisk), t(found$absRisk.se))
})
