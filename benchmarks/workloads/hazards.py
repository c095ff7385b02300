"""Fine-Gray and Cox, beside fastcmprsk, comprisk, survival and riskRegression."""

from importlib.util import find_spec

import numpy as np
from harness import Timed, Workload, run_r, timed

import riskset

EFFECTS = (0.4, -0.4, 0, -0.5, 0, 0.6, 0.75, 0, 0, -0.8)
LAMBDAS = np.geomspace(0.1, 0.001, 25)
REPLICATES = 100
TIMES = np.linspace(300, 3000, 10)


def cohort_of(rows, terms, **options):
    return lambda scale: riskset.simulate(int(rows * scale), terms=terms, seed=1, **options)


def covariates(table):
    return table.drop(columns=["time", "status"])


def formula(table):
    return " + ".join(covariates(table).columns)


def floor(passes, products):
    """So many passes over the design, and so many products of rows × terms × terms."""

    def of(table):
        n, p = len(table), table.shape[1] - 2
        return 8 * n * p * passes, n * p * p * products

    return of


def fine_gray(table):
    return riskset.fine_gray(riskset.Cohort(table), formula(table), 1).dataset


def fine_gray_with_errors(table):
    found = fine_gray(table)
    return np.append(found.coef, found.coef_se)


def comprisk(table):
    if not find_spec("comprisk"):
        return None
    from comprisk import FineGrayRegression

    def fit(rows):
        model = FineGrayRegression(cause=1, robust_se=True)
        model.fit(
            covariates(rows).to_numpy(), time=rows.time.to_numpy(), event=rows.status.to_numpy()
        )
        return np.append(model.coef_, model.se_)

    fit(table[:2000])  # Its compilation is left out, as ours is.
    return timed(lambda: fit(table))


def bootstrap(table, replicates=REPLICATES):
    fit = riskset.fine_gray(riskset.Cohort(table), formula(table), 1, bootstrap=replicates)
    assert fit.dataset.bootstrap_failed.item() == 0
    return fit.dataset.coef.values.ravel()


def fastcmprsk_bootstrap(table):
    """Its replicates are whole fits of one size, so four are timed and the rest extrapolated."""
    found = run_r("fastcmprsk", "fastcmprsk.R", {"cohort": table}, replicates=4, path=0)
    return found and Timed(found.seconds * (REPLICATES + 1) / 5, found.answer)


def lasso_path(table):
    fit = riskset.fine_gray_path(riskset.Cohort(table), formula(table), 1, lambdas=LAMBDAS)
    return fit.dataset.coef_path.values.ravel()


def cox(table):
    found = riskset.cause_specific_cox(riskset.Cohort(table), formula(table)).dataset
    return np.append(found.coef, found.coef_se)


def absolute_risk(table):
    fit = riskset.cause_specific_cox(riskset.Cohort(table), formula(table))
    cube = fit.predict(covariates(table)[:100] / 2, TIMES)
    assert cube.cif_se.notnull().all()
    return cube.cif.sel(cause=1).values.ravel()


WORKLOADS = [
    Workload(
        "fine_gray_wide",
        "Fine-Gray with standard errors, 500,000 × 100",
        "fastcmprsk, without them",
        15,
        50,
        cohort_of(500_000, 100),
        lambda table: fine_gray(table).coef.values.ravel(),
        lambda table: run_r("fastcmprsk", "fastcmprsk.R", {"cohort": table}, replicates=0, path=0),
        1e-4,
        floor(passes=12, products=3),
    ),
    Workload(
        "fine_gray_days",
        "Fine-Gray with standard errors, 1,000,000 × 20, days",
        "comprisk",
        12,
        30,
        cohort_of(1_000_000, 20, days=True),
        fine_gray_with_errors,
        comprisk,
        1e-5,
        floor(passes=12, products=3),
    ),
    Workload(
        "bootstrap",
        "100 bootstrap replicates, 100,000 × 100",
        "fastcmprsk, one core",
        300,
        1000,
        cohort_of(100_000, 100),
        bootstrap,
        fastcmprsk_bootstrap,
        1e-4,
        floor(passes=12, products=3 + 4 * 6),
    ),
    Workload(
        "lasso_path",
        "Lasso path, 25 λ, 100,000 × 100",
        "fastcmprsk",
        10,
        40,
        cohort_of(100_000, 100, effects=(*EFFECTS, *[0] * 90)),
        lasso_path,
        lambda table: run_r("fastcmprsk", "fastcmprsk.R", {"cohort": table}, replicates=0, path=25),
        1e-4,
        floor(passes=2 + 2 * 25, products=1),
    ),
    Workload(
        "cox",
        "Cox for both causes, 1,000,000 × 20, days",
        "survival",
        20,
        50,
        cohort_of(1_000_000, 20, days=True),
        cox,
        lambda table: run_r("survival", "survival.R", {"cohort": table}),
        1e-6,
        floor(passes=22, products=4),
    ),
    Workload(
        "absolute_risk",
        "Cox and absolute risk with standard errors, 10,000 × 10, days; 100 profiles × 10 times",
        "riskRegression",
        100,
        500,
        cohort_of(10_000, 10, days=True),
        absolute_risk,
        lambda table: run_r("riskRegression", "riskregression.R", {"cohort": table}),
        1e-6,
    ),
]
