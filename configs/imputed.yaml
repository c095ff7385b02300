# yaml-language-server: $schema=riskset.schema.json
# Haemoglobin, creatinine and the size of the spike are missing for some patients.
cohort:
  source: ../data/mgus2
  censored: censored
  id: id
  impute:
    columns: [age, sex, hgb, creat, mspike]
    imputations: 5
store: ../runs/imputed
times: [60, 120]
profiles:
  - {age: 70, sex: F, hgb: 13, creat: 1, mspike: 1.2}
analyses:
  observed: {model: aalen_johansen, by: sex, profiles: null}
  cox:
    model: cause_specific_cox
    formula: age + sex + hgb + creat + mspike
    standardize: {by: sex}
  accuracy:
    model: score
    risk: cox
    cause: death
    groups: 4
    measures: c_index
    validation: {share: 0.4, seed: 1}
