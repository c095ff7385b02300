"""A cohort shaped like a primary-care registry, as partitioned Parquet, and Fine-Gray on it.

Its formula has 34 terms, from text, flags and a spline. About 4% of the rows have an event, and
over 40% end on the study's last day.
"""

import atexit
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from harness import Workload, timed

import riskset

FILE_ROWS, LAST_DAY = 250_000, 3650
PREVALENCE = {f"has_{j:02}": share for j, share in enumerate(np.geomspace(0.25, 0.002, 16))}
LEVELS = {
    "sex": {"female": 50, "male": 50},
    "ethnicity": {"asian": 7, "black": 4, "mixed": 1, "other": 2, "unknown": 16, "white": 70},
    "smoking": {"current": 20, "former": 30, "never": 50},
}
FORMULA = " + ".join(["cr(age, df=4)", *LEVELS, "C(deprivation)", "bmi", "sbp", *PREVALENCE])
EFFECTS = dict(zip(PREVALENCE, np.linspace(0.5, -0.2, 16), strict=True))


def _file(first, n, untied):
    rng = np.random.default_rng([7, first])
    drawn = {name: np.repeat(range(len(own)), [*own.values()]) for name, own in LEVELS.items()}
    drawn = {name: percent[rng.integers(100, size=n)] for name, percent in drawn.items()}
    flags = {name: rng.random(n) < share for name, share in PREVALENCE.items()}
    age, deprivation = rng.integers(30, 90, n), rng.integers(1, 6, n)
    sbp = np.round(132 + 17 * rng.standard_normal(n))
    shared = 0.3 * drawn["sex"] + 0.5 * (drawn["smoking"] == 0) + 0.05 * deprivation
    stroke = (age - 60) / 20 + (sbp - 132) / 100 + sum(EFFECTS[j] * flags[j] for j in flags)
    death = 0.09 * (age - 60) + 0.2 * sum(flags.values())
    means = [np.full(n, 5000), 2e5 / np.exp(stroke + shared), 1.5e5 / np.exp(death + shared)]
    ends = rng.standard_exponential((3, n)) * means
    ends[0] = ends[0].clip(max=LAST_DAY)
    time = ends.min(axis=0)
    columns = {"id": np.arange(first, first + n), "practice": rng.integers(1500, size=n)}
    columns |= {name: pa.array(list(own)).take(drawn[name]) for name, own in LEVELS.items()}
    columns |= {"age": age, "deprivation": deprivation, "sbp": sbp, **flags}
    columns["bmi"] = np.round(27 + 5 * rng.standard_normal(n), 1)
    columns["time"] = time if untied else np.ceil(time).astype(np.int32)
    columns["status"] = pa.array(["censored", "stroke", "death"]).take(ends.argmin(axis=0))
    columns["entry"] = np.floor(time * rng.random(n) * (rng.random(n) < 0.3)).astype(np.int32)
    return pa.table(columns)


def write(folder, rows, untied=False):
    """Write the registry to `folder`, unless it is there already."""
    folder = Path(folder)
    if not folder.exists():
        folder.mkdir(parents=True)

        def save(first):
            table = _file(first, min(FILE_ROWS, rows - first), untied)
            pq.write_table(table, folder / f"part-{first // FILE_ROWS:05}.parquet")

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(save, range(0, rows, FILE_ROWS)))
    return folder


@cache
def temporary(rows, untied=False):
    """The registry in a folder that is removed when this process ends."""
    scratch = tempfile.mkdtemp(prefix="registry-")
    atexit.register(shutil.rmtree, scratch)
    return write(Path(scratch) / "people", rows, untied)


def cohort(folder, **options):
    return riskset.Cohort(folder, censored="censored", **options)


def fine_gray(folder, **options):
    found = riskset.fine_gray(cohort(folder), FORMULA, "stroke", **options).dataset
    return np.append(found.coef, found.coef_se)


def comprisk(folder):
    """From the same files: pandas reads them, formulaic encodes them, and comprisk fits."""
    if not find_spec("comprisk"):
        return None
    from comprisk import FineGrayRegression
    from formulaic import model_matrix

    def fit(path):
        table = pd.read_parquet(path).astype(dict.fromkeys(PREVALENCE, float))
        x = model_matrix(
            FORMULA.replace("df=4", "df=4, constraints='center'"), table, output="numpy"
        )
        event = table.status.map({"censored": 0, "stroke": 1, "death": 2}).to_numpy()
        model = FineGrayRegression(cause=1, robust_se=True)
        model.fit(np.asarray(x)[:, 1:], time=table.time.to_numpy(float), event=event)
        return np.append(model.coef_, model.se_)

    fit(temporary(50_000))  # Its compilation is left out, as ours is.
    return timed(lambda: fit(folder))


WORKLOADS = [
    Workload(
        "registry",
        "Fine-Gray with standard errors, a registry of 1,000,000 rows, from Parquet",
        "comprisk",
        25,
        60,
        lambda scale: temporary(int(1_000_000 * scale)),
        fine_gray,
        comprisk,
        1e-5,
    )
]
