from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import riskset

EVENTS = {"recurrence": ["rtime", "recur"], "death": ["dtime", "death"]}


@pytest.fixture(scope="module")
def rotterdam():
    """With a made-up size, whose ranges sort badly."""
    table = pd.read_csv(Path(__file__).parents[2] / "data" / "rotterdam.csv")
    size = np.random.default_rng(0).choice(["<=20", "20-50", ">50"], len(table))
    first = table.recur.astype(bool) & (table.rtime <= table.dtime)
    died = ~first & table.death.astype(bool) & (table.dtime <= table.rtime)
    status = np.select([first, died], ["recurrence", "death"], "censored")
    return table.assign(size=size, time=table[["rtime", "dtime"]].min(axis=1), status=status)


@pytest.fixture(scope="module")
def cohort(rotterdam):
    labels = {"age": "Age (years)", "size": "Size (mm)", "recurrence": "Relapse", "death": "Death"}
    return riskset.Cohort(rotterdam, events=EVENTS, labels=labels)
