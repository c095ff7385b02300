"""Fine-Gray and Cox, beside fastcmprsk, comprisk, survival and riskRegression."""

from functools import partial
from importlib.util import find_spec

import numpy as np
from harness import Timed, Workload, fastest, run_r, timed

import riskset

EFFECTS = (0.4, -0.4, 0, -0.5, 0, 0.6, 0.75, 0, 0, -0.8)
LAMBDAS = np.geomspace(0.1, 0.001, 25)
REPLICATES = 100
TIMES = np.linspace(300, 3000, 10)


def cohort_of(rows, terms, **options):
    return lambda scale: riskset.simulate(int(rows * scale), terms=terms, seed=1, **options)


def ranked(table):
    """R would tie times that are very close."""
    return table.assign(time=table.time.rank(method="first"))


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


def comprisk(table, errors=True):
    if not find_spec("comprisk"):
        return None
    from comprisk import FineGrayRegression

    def fit(rows):
        model = FineGrayRegression(cause=1, robust_se=errors)
        model.fit(
            covariates(rows).to_numpy(), time=rows.time.to_numpy(), event=rows.status.to_numpy()
        )
        return np.append(model.coef_, model.se_) if errors else model.coef_

    fit(table[:2000])  # Its compilation is left out, as ours is.
    return timed(lambda: fit(table))


def fastcmprsk(table, replicates=0, path=0):
    return run_r("fastcmprsk", "fastcmprsk.R", {"cohort": table}, replicates=replicates, path=path)


def bootstrap(table, replicates=REPLICATES):
    fit = riskset.fine_gray(riskset.Cohort(table), formula(table), 1, bootstrap=replicates)
    assert fit.dataset.bootstrap_failed.item() == 0
    return fit.dataset.coef.values.ravel()


def fastcmprsk_bootstrap(table):
    """Its replicates are whole fits of one size, so six fits are timed and the rest scaled."""
    found = fastcmprsk(table, replicates=5)
    return found and Timed(found.seconds * (REPLICATES + 1) / 6, found.answer)


def lasso_path(table):
    fit = riskset.fine_gray_path(riskset.Cohort(table), formula(table), 1, lambdas=LAMBDAS)
    return fit.dataset.coef_path.values.ravel()


def cox(table):
    found = riskset.cause_specific_cox(riskset.Cohort(table), formula(table)).dataset
    return np.append(found.coef, found.coef_se)


def survival_in_rust(table):
    """PyPI's `survival`, by its plainest call, which has no formula to read."""
    if not find_spec("survival"):
        return None
    from survival.regression import coxph_fit

    def fit():
        x, time = covariates(table).to_numpy(), table.time.to_numpy(float)
        fits = [coxph_fit(time, (table.status == k).to_numpy(np.int32), x) for k in (1, 2)]
        return [[own.coefficients for own in fits], [np.sqrt(np.diag(own.var)) for own in fits]]

    return timed(fit)


def absolute_risk(table):
    """Untied and in the exponential form, where riskRegression's standard errors are exact."""
    fit = riskset.cause_specific_cox(riskset.Cohort(table), formula(table))
    times = np.quantile(table.time, np.linspace(0.09, 0.9, 10))
    cube = fit.predict(covariates(table)[:100] / 2, times, product_limit=False)
    return np.append(cube.cif.sel(cause=1), cube.cif_se.sel(cause=1))


WORKLOADS = [
    Workload(
        "fine_gray_wide",
        "Fine-Gray with standard errors, 500,000 × 100",
        "comprisk or fastcmprsk",
        25,
        50,
        cohort_of(500_000, 100),
        lambda table: fine_gray(table).coef.values.ravel(),
        fastest(
            {
                "comprisk, without them": partial(comprisk, errors=False),
                "fastcmprsk, without them": fastcmprsk,
            }
        ),
        1e-4,
        floor(passes=12, products=3),
    ),
    Workload(
        "fine_gray_days",
        "Fine-Gray with standard errors, 1,000,000 × 20, days",
        "comprisk",
        30,
        60,
        cohort_of(1_000_000, 20, days=True),
        fine_gray_with_errors,
        comprisk,
        1e-5,
        floor(passes=12, products=3),
    ),
    Workload(
        "bootstrap",
        "100 bootstrap replicates, 100,000 × 100",
        "fastcmprsk, one core, scaled from 6 fits",
        500,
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
        20,
        40,
        cohort_of(100_000, 100, effects=(*EFFECTS, *[0] * 90)),
        lasso_path,
        partial(fastcmprsk, path=LAMBDAS.size),
        1e-4,
        floor(passes=2 + 2 * 25, products=1),
    ),
    Workload(
        "cox",
        "Cox for both causes, 1,000,000 × 20, days",
        "survival",
        25,
        50,
        cohort_of(1_000_000, 20, days=True),
        cox,
        fastest(
            {
                "PyPI's survival": survival_in_rust,
                "R's survival": lambda table: run_r("survival", "survival.R", {"cohort": table}),
            }
        ),
        1e-6,
        floor(passes=22, products=4),
    ),
    Workload(
        "absolute_risk",
        "Cox and absolute risk with standard errors, 10,000 × 10; 100 profiles × 10 times",
        "riskRegression",
        300,
        1000,
        lambda scale: ranked(cohort_of(10_000, 10)(scale)),
        absolute_risk,
        lambda table: run_r("riskRegression", "riskregression.R", {"cohort": table}),
        1e-6,
    ),
]
