# yaml-language-server: $schema=riskset.schema.json
# Heart attack or stroke after a first diagnosis of diabetes, with death competing. The cohort is
# built from the dated diagnoses and tests of 17,549 people.

cohort:
  build:
    source: {people: ../data/nafld/people.parquet, events: ../data/nafld/events.parquet}
    index: {codes: [diabetes]}
    outcomes:
      vascular: {codes: [MI, stroke]}
      death: {column: death}
    history: 365
    follow_up: 3650
    covariates:
      hypertension: {codes: [htn]}
      hdl: {codes: [hdl], value: last, window: [-730, 0]}
    codes: {window: [-1825, -1], min_patients: 20}
  missing: drop  # those without an HDL test

store: ../runs/nafld

times: [365, 1825, 3285]  # days
profiles:
  - {age: 55, male: 0, hypertension: 0, hdl: 55, codes: []}
  - {age: 70, male: 1, hypertension: 1, hdl: 35, codes: [htn, afib]}

analyses:
  incidence:
    model: aalen_johansen
    profiles: null
  vascular:
    model: fine_gray
    formula: age + male + hypertension + hdl
    cause: vascular
  all_codes:
    model: cox_path
    formula: age + male + codes()
    penalty_factor: {age: 0, male: 0}
    select: cv

dask: {workers: 0}
