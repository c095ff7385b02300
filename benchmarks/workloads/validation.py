"""Scores, beside riskRegression's `Score` and `pec::cindex`."""

import numpy as np
from harness import Workload, run_r
from scipy.special import expit

import riskset

HORIZON = 1000.5


def scored_rows(scale):
    table = riskset.simulate(int(200_000 * scale), terms=2, days=True, seed=1)
    first, second = table.drop(columns=["time", "status"]).to_numpy().T
    return table[["time", "status"]].assign(risk=expit(0.4 * (first - second) - 1))


def scores(table):
    data = riskset.score(riskset.Cohort(table), "risk", 1, HORIZON, measures="c_index").dataset
    return np.ravel([data.brier, data.auc, data.c_index])


WORKLOADS = [
    Workload(
        "scores",
        "Brier score, AUC and C-index with standard errors, 200,000 rows, days",
        "riskRegression and pec",
        10,
        50,
        scored_rows,
        scores,
        lambda table: run_r("pec", "scores.R", {"cohort": table}, horizon=HORIZON),
        1e-3,
    )
]
