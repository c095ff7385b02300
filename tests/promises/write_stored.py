"""How stored-0.1.0.tar.xz was made: `python write_stored.py OUT`, with that release on the path.

It holds a run of every model, a saved fit, and what the release answered to `questions`. Users
have such stores, so mend the reader and never the file.
"""

import json
import re
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import riskset

COHORT = {"censored": "censored", "id": "id", "missing": "drop"}
PROFILES = [
    {"age": 58, "sex": "F", "hgb": 13.5, "centre": 2, "exposed": 0},
    {"age": 81, "sex": "M", "hgb": 11.0, "centre": 0, "exposed": 1},
]
TIMES = [7, 50, 130]
SPLINE = "bs(age, df=4) + hgb"
PROGRESSION = {"model": "fine_gray", "cause": "progression"}
CASE_BASE = {"model": "case_base", "ratio": 5}
ANALYSES = {
    "curves": {"model": "aalen_johansen", "by": "sex"},
    "fine_gray": PROGRESSION
    | {"formula": SPLINE, "strata": "sex", "censoring_strata": "sex", "bootstrap": 6}
    | {"proportionality_test": True, "standardize": {}},
    "odds": PROGRESSION | {"formula": "scale(age) + sex", "link": "logit", "cluster": "family"},
    "cox": {
        "model": "cause_specific_cox",
        "formula": {"death": "cr(age, df=3) + C(centre)", "progression": "poly(hgb, 2)"},
        "strata": {"death": "sex"},
        "bootstrap": 6,
        "resampling": "multinomial",
    },
    "breslow": {"model": "cause_specific_cox", "formula": "age * sex", "ties": "breslow"},
    "fine_gray_path": PROGRESSION
    | {"model": "fine_gray_path", "formula": SPLINE, "strata": "sex", "lambdas": 5}
    | {"penalty": "mcp", "penalty_factor": {"hgb": 0}},
    "cox_path": {"model": "cox_path", "formula": "age + sex + hgb", "lambdas": 5}
    | {"select": "cv", "folds": 3},
    "parametric": {
        "model": "parametric",
        "formula": SPLINE,
        "distribution": {"death": "weibull", "progression": "lognormal"},
    },
    "bayesian": {"model": "bayesian_weibull", "formula": "age + sex", "draws": 64, "chains": 2},
    "glm": CASE_BASE | {"formula": "bs(time, df=4) + age + exposed", "exposure": "treated"},
    "path": CASE_BASE | {"formula": "log(time) + age + sex", "method": "path", "lambdas": 5},
    "gam": CASE_BASE | {"formula": "bs(time, df=5) + bs(age, df=5)", "method": "gam"},
    "boost": CASE_BASE
    | {"formula": "time + age + sex", "method": "boost", "boost": {"num_iterations": 5}},
    "score": {"model": "score", "risk": ["fine_gray", "breslow"], "cause": "progression"},
}


def patients():
    table = pd.read_parquet(Path(__file__).parents[2] / "data" / "mgus2").iloc[::3]
    return table.reset_index(drop=True).assign(
        centre=lambda t: t.id % 4,
        family=lambda t: t.id % 50,
        treated=lambda t: (t.id % 40).where(t.id % 5 == 0),
    )


def questions(fit):
    """What a user may ask of a fit that was loaded with its cohort."""
    data = fit.dataset
    yield "summary", fit.summary().select_dtypes("number").reset_index(drop=True)
    if fit.model == "score":
        return
    yield "predict", fit.predict(PROFILES, TIMES)
    if "coef_bootstrap" in data:
        yield "bootstrap", fit.predict(PROFILES, TIMES, uncertainty="bootstrap")
    if "coef_path" in data:
        yield "lambda", fit.predict(PROFILES, TIMES, lambda_=data.lambda_.values[2])
    if hasattr(fit, "hazard"):
        yield "hazard", fit.hazard(PROFILES, TIMES)
    if hasattr(fit, "standardize"):
        yield "standardize", fit.standardize(TIMES)


def answers(fit):
    return {
        f"{question} {name}": np.asarray(found[name], float).tolist()
        for question, found in questions(fit)
        for name in found
    }


def write(folder):
    from riskset.flows.cli import invoke  # Its home in that release.

    patients().to_parquet(folder / "cohort.parquet")
    config = {"cohort": {"source": "cohort.parquet", **COHORT}, "store": "kept/runs"}
    config |= {"times": TIMES, "profiles": PROFILES, "analyses": ANALYSES, "dask": {"workers": 0}}
    (folder / "config.yaml").write_text(json.dumps(config))
    assert invoke(["run", str(folder / "config.yaml"), "--no-prefect", "--quiet"]) == 0
    kept, cohort = folder / "kept", riskset.Cohort(patients(), **COHORT)
    fits = {name: riskset.load_fit(kept / "runs", name, cohort=cohort) for name in ANALYSES}
    fits["cox"].save(kept / "saved")
    (kept / "answers.json").write_text(json.dumps({name: answers(f) for name, f in fits.items()}))
    # The report is large, and a run names its folder and its machine.
    next(kept.glob("runs/*/report.html")).unlink()
    for file in [*kept.rglob(".z*"), *kept.glob("runs/*/*.json")]:
        text = file.read_text().replace(str(folder), "/study")
        file.write_text(re.sub(r'"host": "[^"]*"', '"host": "localhost"', text))
    return kept


def unowned(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", riskset.RisksetWarning)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        archive.add(write(Path(scratch)), ".", filter=unowned)
