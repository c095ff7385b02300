library(riskRegression)
library(prodlim)
library(survival)
cohort <- read_table("cohort")
terms <- names(cohort)[-(1:2)]

report({
  fit <- CSC(reformulate(terms, "Hist(time, status)"), cohort)
  t(predict(fit, cohort[1:100, terms] / 2, times = seq(300, 3000, 300), cause = 1, se = TRUE)$absRisk)
})
