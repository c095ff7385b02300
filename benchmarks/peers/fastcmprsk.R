library(fastcmprsk)
cohort <- read_table("cohort")
x <- as.matrix(cohort[-(1:2)])
time <- cohort$time
status <- cohort$status

if (path > 0) {
  lambdas <- 10^seq(-1, -3, length.out = path)
  report(fastCrrp(Crisk(time, status) ~ x, penalty = "LASSO", lambda = lambdas, getBreslowJumps = FALSE)$coef)
} else {
  control <- varianceControl(B = max(replicates, 2), seed = 1)
  report(fastCrr(Crisk(time, status) ~ x, variance = replicates > 0, var.control = control,
                 getBreslowJumps = FALSE)$coef)
}
