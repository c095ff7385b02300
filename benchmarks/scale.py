"""Cohorts larger than the workers' memory, from Parquet.

    python benchmarks/scale.py [untied | huge | models]

`huge` needs 40 GB of temporary disk, and the others 25 GB. The files are removed afterwards.
"""

import shutil
import sys
import warnings

import numpy as np
from measure import in_new_process, publish
from meter import Meter, workers
from workloads import registry
from workloads.registry import FORMULA, cohort

import riskset
from riskset.pipelines.execution.progress import watching

HEADER = ["Time", "A row", "Tasks", "Driver's CPU", "Driver's memory", "Largest worker"]
SHORT = "age + sex + smoking + bmi + has_00"
GROUPS = {"strata": "ethnicity", "cluster": "practice"}


def late(folder):
    return cohort(folder, entry="entry")


def scored(folder):
    fit = riskset.fine_gray(cohort(registry.temporary(50_000)), SHORT, "stroke")
    return riskset.score(cohort(folder), fit, "stroke", 1825)


MODELS = {
    "Fine-Gray": lambda f: riskset.fine_gray(late(f), FORMULA, "stroke", **GROUPS),
    "Cox, and risks with intervals": lambda f: riskset.cause_specific_cox(
        late(f), SHORT, **GROUPS
    ).predict(
        {
            "age": 70,
            "sex": "male",
            "smoking": "never",
            "bmi": 27,
            "has_00": 0,
            "ethnicity": "white",
        },
        1825,
    ),
    "Lasso path, 5 λ": lambda f: riskset.fine_gray_path(
        late(f), FORMULA, "stroke", lambdas=5, **GROUPS
    ),
    "4 bootstrap replicates": lambda f: riskset.fine_gray(
        late(f), SHORT, "stroke", bootstrap=4, **GROUPS
    ),
    "Scores": scored,
    "Weibull": lambda f: riskset.parametric(late(f), FORMULA),
    "Case-base, ratio 10": lambda f: riskset.case_base(
        late(f), f"log(time) + {SHORT}", ratio=10, cluster="practice"
    ),
    "Aalen-Johansen": lambda f: riskset.aalen_johansen(late(f), by="ethnicity"),
}


def measured(job, folder, rows, memory_limit):
    """The cells of one job's line. It runs in a new process, after a small run that compiles."""
    warnings.simplefilter("ignore", riskset.RisksetWarning)
    job = MODELS.get(job, registry.fine_gray)
    with workers(2, memory_limit):
        job(registry.temporary(500_000))
        with Meter(memory=True) as meter, watching(lambda *words: print(*words, flush=True)):
            answer = job(folder)
    if isinstance(answer, np.ndarray):
        # The simulated effects are cause-specific, and Fine-Gray's lie a little below them.
        coef = answer.reshape(2, -1)[0, -len(registry.EFFECTS) :]
        assert np.abs(coef - [*registry.EFFECTS.values()]).max() < 0.1
    return [
        f"{meter.seconds:,.0f} s",
        f"{meter.seconds / rows * 1e6:.2f} µs",
        f"{sum(meter.tasks):,}",
        f"{meter.cpu:.1f} s",
        *(f"{peak.bytes / 1e9:.2f} GB" for peak in (meter.driver, meter.worker)),
    ]


def run(name, sizes, memory_limit, untied=False, jobs=("Fine-Gray alone",)):
    lines = []
    for rows in sizes:
        folder = registry.temporary(rows, untied)
        for job in jobs:
            cells = in_new_process(measured, job, folder, rows, memory_limit)
            lines.append([f"{rows:,}" if len(jobs) == 1 else job, *cells])
            publish(name, ["Rows" if len(jobs) == 1 else "Model", *HEADER], lines)
        shutil.rmtree(folder)


RUNS = {
    "untied": lambda: run("untied", [50_000_000], "3GB", untied=True),
    "huge": lambda: run("huge", [5_000_000, 200_000_000], "6GB"),
    "models": lambda: run("models", [20_000_000], "1.5GB", jobs=MODELS),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        RUNS[name]()
