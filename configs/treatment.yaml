# yaml-language-server: $schema=riskset.schema.json
# Hormonal therapy after surgery for breast cancer, in the Rotterdam tumour bank.
cohort:
  source: ../data/rotterdam.csv
  events:
    relapse: [rtime, recur]
    death: [dtime, death]
store: ../runs/treatment
times: [365, 730, 1095, 1460, 1825]
analyses:
  hormones:
    model: treatment_effect
    treatment: hormon
    propensity: age + meno + grade + log1p(nodes) + log1p(pgr)
    estimand: overlap
