# yaml-language-server: $schema=riskset.schema.json
# Penalised paths that choose among the covariates and their interactions.

cohort:
  source: ../data/mgus2  # time is in months
  censored: censored
  id: id
  missing: drop

store: ../runs/paths

analyses:
  lasso:
    model: fine_gray_path
    formula: (age + sex + hgb + log(creat) + mspike) ** 2
    cause: death
    lambdas: 25
    select: cv
    folds: 5
  mcp:
    model: cox_path
    formula: age + sex + hgb + log(creat) + mspike
    penalty: mcp
    penalty_factor: {age: 0}  # age is never dropped
    lambdas: 25
