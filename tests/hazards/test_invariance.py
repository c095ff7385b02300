"""Row order, files, blocks and workers change nothing."""

import subprocess
import sys

import numpy as np
import pytest
from dense import draw_table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort

PROFILE = {"x": 0.5, "z": 1, "stratum": "a"}
MODELS = [
    (riskset.fine_gray, {"cause": 1, "censoring_strata": "z", "administrative_end": "end"}),
    (riskset.fine_gray, {"cause": 2, "link": "logit", "cluster": "family"}),
    (riskset.cause_specific_cox, {"cluster": "family"}),
]


def crowded(seed):
    """Four rows in ten end on one day."""
    table = draw_table(200, seed, ties=20)
    crowd = np.arange(len(table)) % 5 < 2
    return table.assign(
        time=table.time.mask(crowd, 12),
        entry=table.entry.mask(crowd, 0).clip(upper=11),
        end=table.end + 12,
    )


def write(table, folder, files):
    for i in range(files):
        table.iloc[i::files].to_parquet(folder / f"part-{i}.parquet", index=False)
    return folder


def results(source, model, options, block_rows=None):
    cohort = Cohort(source, entry="entry", weight="weight", block_rows=block_rows)
    fit = model(cohort, "x + z", strata="stratum", **options)
    names = ["coef", "coef_cov", "loglik", "baseline_cumhaz"]
    cube = fit.predict(PROFILE, [8, 12, 14], band=True, extrapolate=True)
    return [*(fit.dataset[name] for name in names), cube.cif, cube.cif_se, cube.cif_band_lower]


def assert_same(found, expected):
    for left, right in zip(found, expected, strict=True):
        assert_allclose(left, right, rtol=1e-10, atol=1e-12, err_msg=left.name)


@settings(max_examples=12)
@given(st.integers(0, 5), st.sampled_from(MODELS), st.integers(1, 5), st.integers(6, 150))
def test_order_files_and_blocks(tmp_path_factory, seed, model, files, block_rows):
    table = crowded(seed)
    folder = write(
        table.sample(frac=1, random_state=block_rows), tmp_path_factory.mktemp("c"), files
    )
    assert_same(results(folder, *model, block_rows), results(table, *model))


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_gives_what_threads_give(request, tmp_path, model):
    table = crowded(0)
    expected = results(table, *model)
    request.getfixturevalue("on_cluster")
    assert_same(results(write(table, tmp_path, 3), *model, 110), expected)


def test_a_new_process_gives_the_same_bits(tmp_path):
    write(crowded(1), tmp_path, 3)
    program = (
        "import riskset, sys; c = riskset.Cohort(sys.argv[1], block_rows=30);"
        "d = riskset.fine_gray(c, 'x + z', 1, cluster='site', bootstrap=4).dataset;"
        "print(*(d[v].values.tobytes().hex() for v in ('coef', 'coef_cov', 'coef_bootstrap')))"
    )
    command = [sys.executable, "-c", program, tmp_path]
    first, second = (
        subprocess.run(command, capture_output=True, check=True).stdout for _ in range(2)
    )
    assert first == second and len(first) > 100


def test_a_start_from_a_sample_reaches_the_same_solution(monkeypatch):
    table = riskset.simulate(60_000, terms=4, days=True, seed=1)
    table["rare"] = (np.arange(len(table)) < 12).astype(float)
    formula = "x1 + x2 + x3 + x4 + rare"
    quick = riskset.fine_gray(Cohort(table), formula, 1).dataset
    monkeypatch.setattr("riskset.pipelines.semiparametric.samples.LEAST_THINNING", np.inf)
    plain = riskset.fine_gray(Cohort(table), formula, 1).dataset
    assert_allclose(quick.coef, plain.coef, atol=1e-9)
    assert_allclose(quick.coef_se, plain.coef_se, rtol=1e-9)
