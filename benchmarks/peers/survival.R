library(survival)
cohort <- read_table("cohort")
terms <- names(cohort)[-(1:2)]

report({
  fits <- lapply(1:2, function(k) coxph(reformulate(terms, sprintf("Surv(time, status == %d)", k)), cohort))
  c(sapply(fits, coef), sapply(fits, function(fit) sqrt(diag(vcov(fit)))))
})
