"""A fit is made again, on other rows, from what its dataset records."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import riskset
from riskset.pipelines.errors import OptionError
from riskset.pipelines.models import MODELS, specification_of
from riskset.pipelines.results.options import from_json, to_json

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")

# Options as people pass them: NumPy's numbers, tuples, labelled arrays, and codes as keys.
CALLS = {
    "describe": {"columns": ("age", "hgb"), "by": "sex"},
    "aalen_johansen": {"by": ("sex",)},
    "fine_gray": {"formula": "bs(age, df=4)", "cause": np.int64(1), "strata": pd.Index(["sex"])}
    | {"bootstrap": np.int32(4), "seed": 3},
    "cause_specific_cox": {"formula": {1: "age", np.int64(2): "sex"}, "strata": {1: "sex", 2: None}}
    | {"ties": "breslow"},
    "fine_gray_path": {"formula": "age + sex + hgb", "cause": 2, "penalty": "scad", "gamma": 3.5}
    | {"lambdas": np.float32([0.01, 0.1]), "penalty_factor": {"hgb": np.inf}},
    "cox_path": {"formula": "age + hgb", "lambdas": 4, "select": "cv", "folds": 3, "seed": 5}
    | {"penalty_factor": pd.Series({"hgb": 2.0, "age": 0.0})},
    "parametric": {"formula": "age", "distribution": {2: "lognormal", 1: "exponential"}},
    "bayesian_weibull": {"formula": "age", "draws": 64, "chains": 2, "prior": {"scale": 1}},
    "case_base": {"formula": "log(time) + age", "ratio": 3, "seed": 2},
    "treatment_effect": {"treatment": "sex", "times": (60, 24), "propensity": "age", "trim": 0.1},
    "score": {"risk": {"guess": ["risk", "risk"]}, "cause": 2, "times": np.array([60, 24])},
}


@pytest.fixture(scope="module")
def halves():
    table = pd.read_parquet(Path(__file__).parents[2] / "data" / "mgus2").dropna(subset="hgb")
    status = table.status.astype(str).map({"censored": 0, "progression": 1, "death": 2})
    return riskset.Cohort(table.assign(status=status, risk=table.age / 200)).split(0.5)


@pytest.mark.parametrize(
    "model", [each for each in MODELS if specification_of(each).judged != "fit"]
)
def test_a_saved_fit_is_made_again_as_a_direct_call_would(model, halves, tmp_path):
    function, (first, second) = getattr(riskset, model), halves
    function(first, **CALLS[model]).save(tmp_path / "fit")
    refitted = riskset.load_fit(tmp_path / "fit").refit(second)
    xr.testing.assert_identical(refitted.dataset, function(second, **CALLS[model]).dataset)
    assert refitted.cohort is second


def test_a_later_change_to_the_callers_list_changes_no_refit(halves):
    by = ["sex"]
    fit = riskset.aalen_johansen(halves[0], by=by)
    by.append("age")
    assert fit.refit(halves[1]).dataset.sizes["stratum"] == 2


def test_tables_files_and_fits_are_neither_recorded_nor_used_again(halves, tmp_path):
    first, second = halves
    riskset.sample_case_base(first, ratio=2).to_parquet(tmp_path / "secret.parquet")
    draws = xr.Dataset(
        {
            "coef": (("draw", "cause", "term"), np.linspace(-6, -5, 32).reshape(16, 2, 1)),
            "shape": (("draw", "cause"), np.linspace(0.9, 1.1, 32).reshape(16, 2)),
        }
    )
    fits = {
        "moments": riskset.case_base(first, "age", moments=str(tmp_path / "secret.parquet")),
        "posterior": riskset.bayesian_weibull(first, "1", posterior=draws),
        "risk": riskset.score(first, {"a": "risk", "b": riskset.aalen_johansen(second)}, 2, 60),
    }
    for option, fit in fits.items():
        assert json.loads(fit.dataset.attrs["options"])[option] == {"$withheld": True}
        with pytest.raises(OptionError, match=f"cannot be made again, because its `{option}`"):
            fit.refit(second)


def test_an_option_of_a_later_version_is_not_dropped_in_silence(halves):
    fit = riskset.aalen_johansen(halves[0])
    fit.dataset.attrs["options"] = '{"by": null, "smooth": true}'
    with pytest.raises(OptionError, match="does not have the fit's option `smooth`"):
        fit.refit(halves[1])


def test_a_pickled_fit_keeps_its_model_in_a_new_process(halves):
    fit = riskset.aalen_johansen(halves[0], by="sex")
    program = "import pickle, sys; f = pickle.load(sys.stdin.buffer); print(f.refit(f.cohort))"
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", program], input=pickle.dumps(fit), capture_output=True
    )
    assert done.stdout.decode().strip() == str(fit)


_ATOMS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
_KEYS = _ATOMS | st.sampled_from(["1", "$pairs", "$number", "$withheld"])


@given(st.recursive(_ATOMS, lambda inner: st.lists(inner) | st.dictionaries(_KEYS, inner)))
def test_any_plain_option_comes_back_as_it_was(value):
    assert repr(from_json(to_json({"option": value}))) == repr({"option": value})
