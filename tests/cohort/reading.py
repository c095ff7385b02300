"""What the tests of this folder share: a cohort's checked rows as plain tables."""

import numpy as np
import pandas as pd

import riskset
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula


def rows_of(source, columns=(), **options):
    return select_rows(riskset.Cohort(source, **options), columns)


def _frame(chunk):
    columns = {name: np.asarray(values) for name, values in chunk.columns.items()}
    outcome = {"time": chunk.time, "cause": chunk.cause, "place": chunk.place}
    return pd.DataFrame(columns | outcome)


def table_of(source, columns=(), **options):
    frames = [frame for frame in rows_of(source, columns, **options).collect(_frame) if len(frame)]
    return pd.concat(frames, ignore_index=True)


def _encoded(chunk, encoder):
    return encoder.encode(chunk.columns, chunk.time.size).x


def encoder_of(source, text, *, bounds=None, **options):
    formula = Formula(text)
    return Encoder.fit(formula, rows_of(source, formula.columns, **options), bounds=bounds)


def design_of(source, text, **options):
    formula = Formula(text)
    rows = rows_of(source, formula.columns, **options)
    encoder = Encoder.fit(formula, rows)
    return pd.DataFrame(np.concatenate(rows.collect(_encoded, encoder)), columns=encoder.terms)


def patients(n=60, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": np.arange(n) + 100,
            "time": random.integers(1, 400, n).astype(float),
            "status": random.integers(0, 3, n),
            "age": random.integers(30, 90, n),
            "dose": (random.random(n) * 5000).round(2),
            "site": random.choice(["Besançon", "Leeds, UK", "Zürich"], n),
            "sex": random.choice(["F", "M"], n),
        }
    )


def visits():
    """Follow-up as exit age less entry age, with visits every 60 days."""
    random = np.random.default_rng(1)
    x = random.normal(size=400)
    times = np.c_[
        random.uniform(0, 25, 400),
        random.exponential(10 / np.exp(0.5 * x)),
        random.exponential(20, 400),
    ]
    days, born = np.ceil(times.min(axis=1) / 2) * 60, random.integers(15_000, 30_000, 400)
    time = (born + days) / 365.25 - born / 365.25
    return pd.DataFrame({"x": x, "time": time, "status": times.argmin(axis=1), "days": days})
