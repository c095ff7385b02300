# yaml-language-server: $schema=riskset.schema.json
# Progression to a plasma-cell malignancy in 1,384 patients with MGUS, with death competing.

cohort:
  source: ../data/mgus2
  time: time
  unit: months
  status: status
  censored: censored
  id: id
  missing: drop
  labels:
    time: Months since diagnosis
    age: Age (years)
    sex: Sex
    hgb: Haemoglobin (g/dL)
    creat: Creatinine (mg/dL)
    mspike: Monoclonal spike (g/dL)
    F: Women
    M: Men
    progression: Progression
    death: Death

store: ../runs/mgus

times: [12, 60, 120]
profiles:
  - {age: 60, sex: F, mspike: 0.5}
  - {age: 60, sex: F, mspike: 2.0}
  - {age: 80, sex: F, mspike: 2.0}

analyses:
  patients:
    model: describe
    columns: [age, hgb, creat, mspike]
    by: sex
  observed_incidence:
    model: aalen_johansen
    by: sex
    profiles: null
  progression:
    model: fine_gray
    formula: age + sex
    cause: progression
    predict: {band: true}
    profiles: [{age: 60, sex: F}, {age: 80, sex: F}]
  rates:
    model: cause_specific_cox
    formula: age + sex + mspike
  validation:
    model: cross_validate
    fit: rates
    cause: progression
    folds: 5
    times: [60, 120]

dask: {workers: 0}  # so small a cohort is fitted fastest on threads
schedule: {cron: "0 2 * * *", timezone: UTC}  # for `riskset serve`
