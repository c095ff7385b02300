"""How time and memory grow with the rows when the costly options are on."""

import numpy as np
from measure import at_rest, in_new_process, peak_memory, publish, seconds
from workloads.hazards import TIMES

import riskset

FORMULA = " + ".join(f"x{j + 1}" for j in range(20))


def table_of(rows):
    table = riskset.simulate(rows, terms=20, days=True, seed=1)
    return table.assign(region=np.arange(rows) % 10, family=np.arange(rows) // 3)


def fine_gray(table):
    fit = riskset.fine_gray(riskset.Cohort(table), FORMULA, 1, strata="region", cluster="family")
    fit.predict(table[:100], TIMES)


def cox(table):
    riskset.cause_specific_cox(riskset.Cohort(table), FORMULA).predict(table[:100], TIMES)


def score(table):
    cohort = riskset.Cohort(table)
    riskset.score(cohort, riskset.cause_specific_cox(cohort, FORMULA), 1, TIMES / 2)


def validate(table):
    cohort = riskset.Cohort(table)
    fit = riskset.cause_specific_cox(cohort, FORMULA)
    riskset.score(cohort, fit, 1, TIMES[:3], measures="all")


def effect(table):
    cohort = riskset.Cohort(table.assign(arm=table.x1 + table.region / 2 > 2))
    riskset.treatment_effect(cohort, "arm", TIMES[2], "x2 + x3 + x4", "arm + x2 + x3 + x4")


def periods(table):
    fit = riskset.fine_gray(riskset.Cohort(table), FORMULA, 1, periods={"x1": TIMES[[1, 4]]})
    fit.predict(table[:5], TIMES, time_lost=True)


JOBS = {
    "Fine-Gray with 10 strata, clusters of 3, and intervals for 100 profiles × 10 times": fine_gray,
    "Cox, and intervals for 100 profiles × 10 times": cox,
    "Cox, and its `score` at 10 times": score,
    "Cox, and its `score` with all measures at 3 times": validate,
    "A doubly robust effect at one time, with three of the terms": effect,
    "Fine-Gray with three periods, and time lost with intervals for 5 profiles": periods,
}


def cost(job, rows):
    job(table_of(12_000))
    before, table = at_rest(), table_of(rows)
    with peak_memory(every=0.01) as peak:
        taken = seconds(lambda: job(table))
    return f"{taken:.2f} s, {(peak.bytes - before) / 1e6:,.0f} MB", f"{peak.bytes / 1e9:.2f} GB"


def main():
    rows = []
    for title, job in JOBS.items():
        (small, _), large = (in_new_process(cost, job, n) for n in (100_000, 1_000_000))
        rows.append([title, small, *large])
    publish("growth", ["20 terms, days", "100,000 rows", "1,000,000 rows", "Whole process"], rows)


if __name__ == "__main__":
    main()
