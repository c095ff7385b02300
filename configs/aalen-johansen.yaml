# yaml-language-server: $schema=riskset.schema.json
# Incidence without a model, overall and by sex, with Gray's test.

cohort:
  source: ../data/mgus2  # time is in months
  censored: censored
  id: id

store: ../runs/aalen-johansen

times: [60, 120, 240]

analyses:
  overall:
    model: aalen_johansen
  by_sex:
    model: aalen_johansen
    by: sex
    predict: {band: true}
