"""The lasso on sparse codes: its time beside adelie's Cox path, and its memory on a larger cohort.

ADELIE_PYTHON=path/to/python python benchmarks/codes.py
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import PEERS, timed
from measure import in_new_process, peak_memory, publish, resident

import riskset

LAMBDAS = np.geomspace(3e-3, 3e-5, 20)
CHUNK = 50_000


def tables(rows, count):
    """People with about 50 codes each, mostly rare, of which 200 change the risk of stroke."""
    rng = np.random.default_rng(3)
    share, effect = 1 / (np.arange(count) + 10.0), np.zeros(count)
    effect[:2000:10] = rng.normal(0, 0.4, 200)
    ids, codes, raised = [], [], []
    for first in range(0, rows, CHUNK):
        row = np.repeat(np.arange(CHUNK), rng.poisson(26 * rng.gamma(2, size=CHUNK)))
        drawn = np.searchsorted(np.cumsum(share), rng.random(row.size) * share.sum())
        row, code = np.divmod(np.unique(row * count + drawn), count)
        raised.append(np.bincount(row, effect[code], CHUNK))
        ids.append((first + row).astype(np.int32))
        codes.append(code.astype(np.int32))
    age = rng.uniform(-30, 30, rows)
    means = [
        np.full(rows, 5e3),
        1.4e5 / np.exp(age / 20 + np.concatenate(raised)),
        1e5 / np.exp(age / 11),
    ]
    ends = rng.standard_exponential((3, rows)) * means
    ends[0] = ends[0].clip(max=3650)
    people = {
        "id": np.arange(rows),
        "time": np.ceil(ends.min(axis=0)),
        "status": ends.argmin(axis=0),
    }
    pairs = {"id": np.concatenate(ids), "code": np.concatenate(codes)}
    return pd.DataFrame(people), pd.DataFrame(pairs, copy=False)


def path(people, pairs, model=riskset.fine_gray_path, **options):
    cohort = riskset.Cohort(people, id="id", codes=pairs)
    with warnings.catch_warnings(action="ignore"):  # The grid ends where the peer's does.
        fit = model(cohort, "codes()", lambdas=LAMBDAS, standardize=False, **options)
    return fit.dataset.coef_path.values[:, 0]


def adelie(people, pairs):
    if not (python := os.environ.get("ADELIE_PYTHON")):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "exchange.npz"
        outcome = {"time": people.time, "event": (people.status == 1).astype(float)}
        np.savez(file, row=pairs.id, code=pairs.code, lambdas=LAMBDAS, **outcome)
        subprocess.run([python, PEERS / "adelie_cox.py", file], check=True)
        return dict(np.load(file))


def large():
    given = tables(1_000_000, 20_000)
    with peak_memory(resident) as peak:
        seconds = timed(lambda: path(*given, cause=1)).seconds
    return len(given[1]), seconds, peak


def main():
    given = tables(200_000, 10_000)
    path(*given, cause=1)
    # The two take turns, since a shared machine's speed drifts.
    turns = [(timed(lambda: path(*given, cause=1)).seconds, adelie(*given)) for _ in range(3)]
    ours, versus = np.median([own for own, _ in turns]), "adelie is not installed"
    if peer := turns[0][1]:
        peer["seconds"] = np.median([own["seconds"] for _, own in turns])
        gap = np.abs(
            path(*given, riskset.cox_path, ties="breslow").ravel() - peer["coef"].ravel()
        ).max()
        ratio = peer["seconds"] / ours
        target = "2×" if ratio >= 2 else "2×, missed"
        versus = f"adelie: {peer['seconds']:.1f} s, so **{ratio:.1f}×** ({target}). "
        versus += f"Its coefficients are within {gap:.0e} of `cox_path`'s"
    pairs, seconds, peak = in_new_process(large)
    lines = [
        ["200,000 × 10,000", f"{len(given[1]):,}", f"{ours:.1f} s", versus],
        [
            "1,000,000 × 20,000",
            f"{pairs:,}",
            f"{seconds:.1f} s",
            f"{peak.bytes / 1e9:.2f} GB in all (3 GB)",
        ],
    ]
    publish("codes", ["Patients × codes", "Pairs", "Time", "Against the target"], lines)


if __name__ == "__main__":
    main()
