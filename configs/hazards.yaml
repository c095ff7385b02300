# yaml-language-server: $schema=riskset.schema.json
# Fine-Gray and cause-specific Cox regression, and how well each predicts.

cohort:
  source: ../data/mgus2  # time is in months
  censored: censored
  id: id
  missing: drop  # a few patients lack hgb or mspike

store: ../runs/hazards

times: [24, 60, 120, 180]
profiles:
  - {age: 70, sex: F, hgb: 13, mspike: 0.5}
  - {age: 70, sex: F, hgb: 13, mspike: 2.0}

analyses:
  fine_gray:
    model: fine_gray
    formula: age + sex + hgb + mspike
    cause: progression
    proportionality_test: true
    predict: {band: true}
  cox:
    model: cause_specific_cox
    formula:
      progression: age + mspike
      death: age + sex + hgb
    standardize: {by: sex}
    profiles: cohort  # risks for every patient
  accuracy:
    model: score
    risk: [fine_gray, cox]
    cause: progression
    groups: 4
    validation: {share: 0.4, seed: 1}
  folds:
    model: cross_validate
    fit: cox
    cause: death
    folds: 5
    groups: 4
    measures: all
  drift:  # the model of the run before, on today's cohort
    model: score
    risk: cox
    run: previous
    cause: death
    groups: 4
    measures: observed_expected
    limits: {observed_expected: [0.8, 1.25]}
  recalibrated:
    model: recalibrate
    fit: cox
    cause: death
