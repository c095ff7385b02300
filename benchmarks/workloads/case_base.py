"""Case-base sampling and its multinomial fit, against casebase."""

from harness import Workload, run_r

import riskset

RATIO = 10


def cohort(scale):
    return riskset.simulate(int(50_000 * scale), terms=10, days=True)


def fit(table):
    formula = " + ".join(["log(time)", *table.columns[2:]])
    found = riskset.case_base(riskset.Cohort(table), formula, ratio=RATIO)
    return found.dataset.coef.values[:, 1:].ravel()


def casebase(table):
    return run_r("casebase", "casebase.R", {"cohort": table}, ratio=RATIO)


def floor(table):
    moments, terms = (RATIO + 1) * (table.status > 0).sum(), table.shape[1]
    # The design is written once and read by five steps; the information has three Gram matrices.
    return 6 * 8.0 * moments * terms, 2 * 3.0 * moments * terms**2


WORKLOADS = [
    Workload(
        name="case_base",
        title="Case-base, 2 causes, log(time) and 10 terms, 50,000 rows, days, ratio 10",
        peer_name="casebase",
        target=100,
        goal=300,
        data=cohort,
        run=fit,
        peer=casebase,
        # Each side draws its own base series, so they agree only to its sampling error.
        tolerance=0.03,
        floor=floor,
    )
]
