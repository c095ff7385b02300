"""A doubly robust treatment effect, beside riskRegression's `ate`."""

import numpy as np
from harness import Workload, run_r
from scipy.special import expit

import riskset

HORIZON, CONFOUNDERS = 1000.5, "x1 + x2 + x3 + x4 + x5"


def treated(scale):
    table = riskset.simulate(int(10_000 * scale), terms=5, days=True, seed=1)
    chance = expit(0.5 * table.x1 - 0.3 * table.x2)
    return table.assign(arm=(np.random.default_rng(2).random(len(table)) < chance).astype(int))


def effect(table):
    cohort, outcome = riskset.Cohort(table), f"arm + {CONFOUNDERS}"
    fit = riskset.treatment_effect(cohort, "arm", HORIZON, CONFOUNDERS, outcome)
    found = fit.dataset.sel(cause=1)
    return np.append(found.average_cif, found.average_cif_se)


WORKLOADS = [
    Workload(
        "treatment",
        "Doubly robust effect with standard errors, 10,000 × 5, days",
        "riskRegression",
        100,
        500,
        treated,
        effect,
        lambda table: run_r("riskRegression", "ate.R", {"cohort": table}, horizon=HORIZON),
        1e-2,  # `ate` also augments for censoring.
    )
]
