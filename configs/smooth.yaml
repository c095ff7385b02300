# yaml-language-server: $schema=riskset.schema.json
# Models with smooth hazards: parametric, Bayesian and case-base.

cohort:
  source: ../data/mgus2  # time is in months
  censored: censored
  id: id

store: ../runs/smooth

times: [12, 24, 36, 48, 60, 72, 84, 96, 108, 120, 144, 168, 192, 216, 240]
profiles:
  - {age: 60, sex: F}
  - {age: 80, sex: F}

analyses:
  parametric:
    model: parametric
    formula: age + sex
    distribution: {progression: loglogistic, death: weibull}
  bayesian:
    model: bayesian_weibull
    formula: age + sex
    draws: 2000
    standardize: {by: sex}
  case_base:
    model: case_base
    formula: bs(time, df=4) + age + sex
    ratio: 20
