# Writes r_designs.csv: the design matrices that R gives these formulas, a line for each column.
library(splines)
d <- read.csv("r_patients.csv", stringsAsFactors = TRUE)
formulas <- c(
  "I(age > 60 & diabetes == 1)",
  "I(age > 60 | diabetes == 1 & sex == 'F')",
  "I(!age > 60 & !diabetes)",
  "I(!stage %in% c(1, 3)) + I(stage %in% 2:3) + I(site %in% c('a', 'c')) + I(site %in% 'b')",
  "I(age * stage %in% c(2, 4))",
  "(age >= 60) + (sex == 'M' & x < -0.2)",
  "I(age^2) + I(-x^2) + I(2^-x) + I(2^x^2) + I((-x)^3) + I(-2^2 * x)",
  "I(2 * age %% 7) + I(-age %/% 7) + I(age / 2 %/% 0.3) + I(1L + .5 * x - 1e-1)",
  "I((age > 60) == TRUE) + I(diabetes == FALSE) + I(diabetes == T) + sin(2 * pi * x)",
  "ifelse(age > 60, age - 60, 0) + ifelse(x > 0, log(x), no = -1)",
  "pmax(age - 60, 0) + pmin(age, 70, 40 * stage) + log(age, 2) + log(age, base = 10)",
  "ceiling(x) + round(age / 4) + as.integer(3 * x) + sign(x) + as.numeric(age > 60):x",
  "factor(stage) + as.factor(site)",
  "factor(site, levels = c('c', 'a', 'b'))",
  "relevel(site, 'b') + relevel(factor(stage), ref = '3')",
  "ordered(stage) + factor(site, ordered = TRUE)",
  "C(factor(stage), contr.sum) + C(site, contr.helmert) + C(sex, contr.SAS)",
  "factor(age > 60):x",
  "ns(age, 3) + splines::ns(x, df = 1)",
  "ns(age, knots = c(55, 65), Boundary.knots = c(50, 70))",
  "ns(x, knots = 0.1):diabetes",
  "bs(age, df = 5) + bs(x, knots = 0, degree = 2, Boundary.knots = c(-3, 3), intercept = FALSE)",
  "poly(age, degree = 2) + poly(x, 2, raw = TRUE) + scale(age, scale = F) + scale(x, FALSE)",
  "site / x",
  "sex + x %in% sex",
  "(age + x) %in% sex",
  "(age + x + diabetes)^2 - age:x",
  "log(bmi.1) + bmi.1:x + I(class + lambda)"
)
lines <- lapply(formulas, function(f) {
  x <- suppressWarnings(model.matrix(as.formula(paste("~", f)), d))[, -1, drop = FALSE]
  data.frame(formula = f, signif(t(x), 12), row.names = NULL)
})
write.csv(do.call(rbind, lines), "r_designs.csv", row.names = FALSE)
