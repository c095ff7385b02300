import numpy as np
import pandas as pd
import pytest
from cohort.reading import patients, visits

import riskset

pytestmark = pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")


def at(cohort, times):
    curves, cox = riskset.aalen_johansen(cohort), riskset.cause_specific_cox(cohort, "age")
    cubes = [
        curves.predict(None, times).cif,
        curves.summary(times=times).loc["all"].set_index("time", append=True).to_xarray().at_risk,
        cox.predict({"age": 60}, times).cif,
        cox.standardize(times).average_cif,
        cox.influence({"age": 60}, times).cif_influence,
        riskset.score(cohort, cox, 1, times).dataset.brier,
    ]
    assert all(cube.time.values.tolist() == list(times) for cube in cubes)
    return np.concatenate([cube.values.ravel() for cube in cubes])


@pytest.mark.parametrize("unit", [365.25, np.pi])
@pytest.mark.parametrize("error", [-1e-14, 1e-14])
def test_horizons_are_tied_with_the_times_and_keep_their_labels(unit, error):
    table = patients()
    days = np.sort(table.time[table.status == 1])[[3, 8]]
    found = at(riskset.Cohort(table.assign(time=table.time / unit)), days / unit * (1 + error))
    np.testing.assert_allclose(found, at(riskset.Cohort(table), days), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("block_rows", [None, 64])
def test_ties_broken_by_rounding_give_the_values_of_r(block_rows):
    cohort = riskset.Cohort(visits(), block_rows=block_rows)
    cox, curves = riskset.cause_specific_cox(cohort, "x"), riskset.aalen_johansen(cohort)
    # survival's coxph and survfit.
    assert cox.dataset.coef.values[0, 0] == pytest.approx(0.5383004, abs=1e-7)
    risks = curves.predict(None, [60 / 365.25, 0.9]).cif.values[0, 0]
    np.testing.assert_allclose(risks, [0.1775, 0.4844434], atol=1e-7)


def test_an_administrative_end_is_tied_with_the_times():
    table = visits().assign(end=lambda t: np.where(t.status == 0, t.days, t.days + 120))
    in_days = riskset.Cohort(table, time="days")
    in_years = riskset.Cohort(table.assign(end=(table.end + 9999) / 365.25 - 9999 / 365.25))
    right, found = (
        riskset.fine_gray(cohort, "x", 1, administrative_end="end").summary()
        for cohort in (in_days, in_years)
    )
    pd.testing.assert_frame_equal(found, right, rtol=1e-9)


def test_a_saved_fit_knows_the_codes_of_labels_and_its_id(tmp_path):
    table = patients().assign(sex=[1, 2] * 30).rename(columns={"id": "mrn"})
    labels = {"sex": {1: "M", 2: "F"}, "status": {0: "Alive", 1: "Relapse", 2: "Died"}}
    path = str(tmp_path / "a.dta")
    pytest.importorskip("pyreadstat").write_dta(table, path, variable_value_labels=labels)
    cohort = riskset.Cohort(path, id="mrn")
    (fit := riskset.cause_specific_cox(cohort, "I(sex == 2)")).save(tmp_path / "fit")
    by_code, by_label = (riskset.score(cohort, fit, cause, [100]) for cause in (1, "Relapse"))
    assert by_code.dataset.brier.item() == by_label.dataset.brier.item()
    profiles = pd.DataFrame({"sex": [2, "F", 1], "mrn": ["a", "b", "c"]})
    cube = riskset.load_fit(tmp_path / "fit").predict(profiles, [100])
    assert cube.mrn.values.tolist() == ["a", "b", "c"]
    assert cube.cif[0, 0, 0] == cube.cif[1, 0, 0] != cube.cif[2, 0, 0]
