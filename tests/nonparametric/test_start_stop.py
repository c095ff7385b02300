"""Aalen-Johansen curves from start-stop rows, with the subject as the unit."""

import numpy as np
import pandas as pd
import pytest
from dense import STEP, draw_table
from numpy.testing import assert_allclose

import riskset
from riskset import Cohort, RisksetWarning

TIMES = [0.4, 0.7, 1.0]


def split(table, gap):
    """Each row as three, with a share `gap` of the follow-up missing between them."""
    table = table.assign(id=np.arange(len(table)))
    span, pieces = table.time - table.entry, []
    for k in range(3):
        start, stop = table.entry + span * k / 3, table.entry + span * (k + 1) / 3
        early = table.assign(time=stop - gap * span, status=0)
        pieces.append((table if k == 2 else early).assign(entry=start))
    return pd.concat(pieces).sample(frac=1, random_state=0)


def dense_curves(rows, weight):
    free, cif, found = 1.0, np.zeros(2, complex), []
    for time in np.union1d(rows.time[rows.status > 0], TIMES):
        at_risk = weight @ ((rows.entry < time) & (time <= rows.time)).to_numpy()
        failing = [weight @ ((rows.time == time) & (rows.status == k)).to_numpy() for k in (1, 2)]
        hazard = np.array(failing) / (at_risk or 1)
        cif, free = cif + free * hazard, free * (1 - hazard.sum())
        if time in TIMES:
            found.append([*cif, free])
    return np.transpose(found)


@pytest.mark.parametrize("late", [False, True])
def test_rows_that_join_up_give_the_fit_of_whole_rows(late):
    table = draw_table(90, 0).assign(entry=lambda t: t.entry * late)
    whole = riskset.aalen_johansen(Cohort(table, entry="entry" if late else None), by="stratum")
    cohort = Cohort(split(table, 0), entry="entry", id="id", block_rows=50)
    fit = riskset.aalen_johansen(cohort, by="stratum")
    assert np.isfinite(fit.dataset.gray_p).all() != late
    for name, values in whole.dataset.items():
        if name != "status_count":
            assert_allclose(fit.dataset[name], values, atol=1e-12)


@pytest.mark.parametrize(
    ("column", "kind"), [(None, "sampling"), ("weight", "sampling"), ("copies", "frequency")]
)
def test_gaps_give_the_derivative_in_a_subjects_weight(column, kind):
    rows = split(draw_table(30, 2).assign(entry=0.0), 0.1)
    weight = rows[column].to_numpy(float) if column else np.ones(len(rows))
    scale = np.sqrt(weight) if kind == "frequency" else weight
    slopes = [
        dense_curves(rows, weight + 1j * STEP * scale * (rows.id == i).to_numpy()).imag / STEP
        for i in range(30)
    ]
    cohort = Cohort(rows, entry="entry", id="id", weight=column, weight_type=kind, block_rows=20)
    fit = riskset.aalen_johansen(cohort)
    cube = fit.predict(None, TIMES, band=True).isel(profile=0)
    assert_allclose([*cube.cif, cube.event_free], dense_curves(rows, weight).real)
    assert_allclose([*cube.cif_se, cube.event_free_se], np.linalg.norm(slopes, axis=0))
    if column == "weight":
        last = fit._last_jump(np.zeros(1, np.int32), np.array([TIMES]))
        [found] = fit._covariances(np.zeros(1, np.int32), last)
        assert_allclose(found, np.einsum("iks,ikt->kst", slopes, slopes))


def test_rows_after_a_first_event_are_left_out():
    table = draw_table(60, 0).assign(id=range(60), entry=0.0)
    again = table[table.status > 0].assign(entry=table.time, time=table.time + 0.3, status=1)
    with pytest.warns(RisksetWarning, match=f"{len(again)} rows after"):
        fit = riskset.aalen_johansen(Cohort(pd.concat([again, table]), entry="entry", id="id"))
    assert_allclose(fit.dataset.curve_cif, riskset.aalen_johansen(Cohort(table)).dataset.curve_cif)


def test_a_subject_can_change_group():
    rows = split(draw_table(60, 0).assign(entry=0.0), 0)
    rows["stage"] = np.where((rows.entry > 0) & (rows.z > 0), "late", "early")
    with pytest.warns(RisksetWarning, match="change group"):
        fit = riskset.aalen_johansen(Cohort(rows, entry="entry", id="id"), by="stage")
    own = rows[rows.stage == "late"]
    found = fit.predict({"stage": "late"}, TIMES, extrapolate=True).cif[0]
    assert_allclose(found, dense_curves(own, np.ones(len(own))).real[:2])
