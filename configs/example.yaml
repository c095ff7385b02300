# yaml-language-server: $schema=riskset.schema.json
# Progression to a plasma-cell malignancy in 1,384 patients with MGUS, with death competing.

cohort:
  source: ../data/mgus2
  time: time  # months
  status: status
  censored: censored
  id: id

store: ../runs/mgus

times: [12, 60, 120, 240]
profiles:
  - {age: 60, sex: F}
  - {age: 60, sex: M}
  - {age: 80, sex: F}
  - {age: 80, sex: M}

analyses:
  progression:
    model: fine_gray
    formula: age + sex
    cause: progression
    predict: {band: true}
  death:
    model: fine_gray
    formula: age + sex
    cause: death

dask: {workers: 2}
schedule: {cron: "0 2 * * *", timezone: UTC}  # for `riskset serve`
