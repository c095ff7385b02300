"""Multiple imputation: its speed beside mice, its memory, and its bias and coverage.

python benchmarks/imputation.py [speed | coverage [RUNS]]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from harness import run_r
from intervals import monte_carlo
from measure import in_new_process, peak_memory, publish, resident, seconds
from scipy.special import expit
from workloads import registry

import riskset
from riskset.pipelines.execution.threads import as_task

GAPS = ["bmi", "sbp", "smoking"]
COLUMNS = ["age", *registry.LEVELS, "deprivation", "bmi", "sbp", *registry.PREVALENCE]
ROWS, COPIES, MICE_RUNS, EFFECT = 2000, 10, 30, 0.5


def with_gaps(rows):
    table, rng = pd.read_parquet(registry.temporary(rows)), np.random.default_rng(0)
    return table.assign(**{name: table[name].mask(rng.random(rows) < 0.25) for name in GAPS})


def cohort(table, **options):
    return riskset.Cohort(table, censored="censored", **options)


def by_mice(table):
    numbers = table[[*COLUMNS, "time"]].copy()
    for name in registry.LEVELS:
        numbers[name] = table[name].astype("category").cat.codes.replace(-1, np.nan)
    numbers["status"] = table.status.map({"censored": 0, "stroke": 1, "death": 2})
    factors = " ".join(registry.LEVELS)
    return run_r("mice", "mice.R", {"cohort": numbers}, factors=factors, filled="bmi", copies=1)


def memory(path, imputed):
    def job(source):
        own = riskset.impute(cohort(source), COLUMNS, 20, rounds=5) if imputed else cohort(source)
        riskset.fine_gray(own, registry.FORMULA, "stroke")

    with warnings.catch_warnings(action="ignore"):
        job(with_gaps(5000) if imputed else registry.temporary(5000))
        before = resident()
        with peak_memory() as peak:
            taken = seconds(lambda: job(path))
    return peak.bytes - before, taken


def speed():
    table = with_gaps(100_000)
    riskset.impute(cohort(table), COLUMNS, 2, rounds=1)
    with as_task():  # On one core, as mice is. Two copies are the fewest that can be pooled.
        ours = seconds(lambda: riskset.impute(cohort(table), COLUMNS, 2, rounds=5), 3) / 2
    peer = by_mice(table)
    against = f"mice: {peer.seconds:.0f} s, so **{peer.seconds / ours:.0f}×** (50×)" if peer else ""
    whole = registry.temporary(1_000_000)
    with_gaps(1_000_000).to_parquet(path := whole.parent / "gaps.parquet", row_group_size=2**17)
    (one, _), (twenty, taken) = (
        in_new_process(memory, *each) for each in ((whole, False), (path, True))
    )
    held = f"{twenty / 1e6:,.0f} MB, which is {twenty / one:.1f}× one fit's (2×)"
    rows = [
        ["One copy of 100,000 rows, on one core", f"{ours:.2f} s", against],
        ["Twenty copies of 1,000,000 rows, with their Fine-Gray fit", f"{taken:.0f} s", held],
    ]
    publish("imputation", ["Job", "Time", "Against the target"], rows)


def simulated(model, seed):
    """x is missing far more often in those without the event, and depends on z."""
    rng = np.random.default_rng([seed, 4])
    z = rng.normal(size=ROWS)
    x = 0.6 * z + 0.8 * rng.normal(size=ROWS)
    first, other = rng.exponential(size=(2, ROWS))
    first /= 0.3 * np.exp(EFFECT * x - 0.3 * z)
    if model == "Fine-Gray":
        cause = np.where(first < 1, 1, 2)
        time = np.where(first < 1, -np.log1p(-first * (first < 1)), other)
    else:
        time, cause = np.minimum(first, 2 * other), np.where(first < 2 * other, 1, 2)
    end = rng.uniform(0, 3, ROWS)
    table = pd.DataFrame({"time": np.minimum(time, end), "status": cause * (time <= end), "z": z})
    return table.assign(
        x=np.where(rng.random(ROWS) < expit(0.7 * z - 2 * (table.status == 1)), np.nan, x)
    )


def estimates(model, own):
    """For x and z, each estimate's error, and whether its interval holds the truth."""
    with as_task(), warnings.catch_warnings(action="ignore"):
        own = own() if callable(own) else own
        fit = (
            riskset.fine_gray(own, "x + z", 1)
            if model == "Fine-Gray"
            else riskset.cause_specific_cox(own, "x + z")
        )
    table, truth = fit.summary().loc[1], np.array([EFFECT, -0.3])
    return table.coef - truth, (table.lower <= np.exp(truth)) & (np.exp(truth) <= table.upper)


def ours(model, seed):
    table = simulated(model, seed)
    dropped = estimates(model, riskset.Cohort(table, missing="drop"))
    return dropped, estimates(
        model,
        lambda: riskset.impute(riskset.Cohort(table), ["x", "z"], COPIES, seed=seed, rounds=1),
    )


def theirs(model, seed):
    table = simulated(model, seed)
    found = run_r("mice", "mice.R", {"cohort": table}, factors="", filled="x", copies=COPIES)
    if found is None:
        return np.full((2, 2), np.nan)
    stacked = pd.concat([table.assign(id=table.index, copy=j + 1) for j in range(COPIES)])
    return estimates(
        model, riskset.Cohort(stacked.assign(x=found.answer), id="id", imputation="copy")
    )


def coverage(runs):
    rows = []
    with ProcessPoolExecutor() as pool:
        for model in "Cox", "Fine-Gray":
            found = np.array(list(pool.map(ours, [model] * runs, range(runs), chunksize=20)))
            mice = np.array(list(pool.map(theirs, [model] * MICE_RUNS, range(MICE_RUNS))))
            methods = {
                "Dropping rows": found[:, 0],
                "`impute`": found[:, 1],
                f"`impute`, first {MICE_RUNS} runs": found[:MICE_RUNS, 1],
                "mice, those runs": mice,
            }
            for name, own in methods.items():
                bias, held = own.mean(axis=0)
                rows.append(
                    [model, name, *(f"{b:+.3f}" for b in bias), *(f"{h:.1%}" for h in held)]
                )
    header = ["Model", "Method", "Bias of x", "Bias of z", "Coverage of x", "Coverage of z"]
    publish("coverage-imputation", header, rows, monte_carlo(runs))


if __name__ == "__main__":
    if sys.argv[1:2] != ["coverage"]:
        speed()
    if sys.argv[1:2] != ["speed"]:
        coverage(int(sys.argv[2]) if sys.argv[2:] else 300)
