"""Time lost is the area under the incidence, in every model that has a curve."""

import numpy as np
import pandas as pd
import pytest
from dense import draw_table, perturbed, standard_errors
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import riskset
from riskset import Cohort

PROFILES = pd.DataFrame({"x": [0.5, -1], "z": [1, 0]})
STEPPED = {
    "curves": lambda c: riskset.aalen_johansen(c, by="z"),
    "fine_gray": lambda c: riskset.fine_gray(c, "x + z", 1),
    "logit": lambda c: riskset.fine_gray(c, "x + z", 1, link="logit"),
    "cox": lambda c: riskset.cause_specific_cox(c, "x + z"),
    "fine_gray_path": lambda c: riskset.fine_gray_path(c, "x + z", 1, lambdas=[0.01]),
    "cox_path": lambda c: riskset.cox_path(c, "x + z", lambdas=[0.01]),
}
SMOOTH = {
    "weibull": lambda c: riskset.parametric(c, "x + z"),
    "bayesian": lambda c: riskset.bayesian_weibull(c, "x + z", draws=200),
    "case_base": lambda c: riskset.case_base(c, "x + z + log(time)"),
    "trees": lambda c: riskset.case_base(c, "x + z + time", method="boost"),
}


@pytest.mark.parametrize("model", STEPPED)
def test_step_curves(model):
    fit = STEPPED[model](Cohort(draw_table(200, 1, ties=10)))
    for start in [0] if model.startswith(("fine", "logit")) else [0, 4]:
        found = fit.predict(PROFILES, [7.5, 0, 6], time_lost=True, start=start).time_lost
        cif = fit.predict(PROFILES, np.arange(8), start=start).cif.values
        expected = [cif[..., :7].sum(-1) + cif[..., 7] / 2, 0 * cif[..., 0], cif[..., :6].sum(-1)]
        assert_allclose(found, np.stack(expected, axis=-1), atol=1e-12)


@pytest.mark.filterwarnings("ignore::riskset.RisksetWarning")
@pytest.mark.parametrize("model", SMOOTH)
def test_smooth_curves_also_from_each_profiles_own_start(model):
    fit, starts = SMOOTH[model](Cohort(draw_table(300, 2))), [0.0, 0.3]
    found = fit.predict(PROFILES.assign(since=starts), [0.9, 0.5], time_lost=True, start="since")
    for j, start in enumerate(starts):
        for t, end in enumerate(found.time.values):
            grid = np.linspace(start, end, 401)
            cif = fit.predict(PROFILES[j : j + 1], grid, start=start, uncertainty="none").cif[0]
            assert_allclose(found.time_lost[j, :, t], simpson(cif, x=grid), rtol=2e-5)
    if model != "trees":
        assert (
            (found.time_lost_lower < found.time_lost) & (found.time_lost < found.time_lost_upper)
        ).all()


def test_a_steep_and_an_early_curve_against_the_closed_form():
    from scipy.special import gamma, gammainc

    for shape, horizon in (12, 1.3), (0.4, 50), (1, 300):
        time = np.random.default_rng(0).weibull(shape, 300)
        fit = riskset.parametric(Cohort(pd.DataFrame({"time": time, "status": 1})), "1")
        scale, power = np.exp(fit.dataset.coef.item()), fit.dataset.scale.item()
        alive = scale * gamma(1 + power) * gammainc(power, (horizon / scale) ** (1 / power))
        found = fit.predict(times=[horizon], time_lost=True).time_lost.item()
        assert_allclose(found, horizon - alive, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "roles"), [("curves", {}), ("curves", {"entry": "entry"}), ("weibull", {})]
)
def test_standard_errors_match_weight_perturbation(model, roles):
    table, make = draw_table(50, 3, ties=10), (STEPPED | SMOOTH)[model]

    def cube(rows, **options):
        fit = make(Cohort(rows, weight="weight", **roles))
        return fit.predict(PROFILES, [4.5, 7], time_lost=True, **options)

    def estimate(rows):
        return cube(rows, uncertainty="none").time_lost.values.ravel()

    found = np.array([perturbed(estimate, table, row, 1e-4) for row in table.index])
    assert_allclose(
        np.ravel(cube(table).time_lost_se), standard_errors(found, table.weight), rtol=1e-4
    )


@pytest.mark.parametrize("model", ["curves", "case_base", "logit", "bayesian"])
def test_standard_errors_of_a_short_stretch_are_those_of_the_risk(model):
    """The area between two near times is the risk there, so the areas' errors bound the risk's."""
    fit = (STEPPED | SMOOTH)[model](Cohort(draw_table(300, 4, ties=10)))
    stepped = model in STEPPED
    cube = fit.predict(PROFILES, [3, 3.5] if stepped else np.linspace(0, 6, 61), time_lost=True)
    if stepped:  # The first events fall on 3.
        assert_allclose(cube.time_lost_se[..., 1], cube.cif_se[..., 0] / 2)
    else:  # Nearby risks are almost perfectly correlated.
        bound = cube.cif_se.integrate("time")
        assert ((cube.time_lost_se[..., -1] / bound - 0.985) ** 2 < 0.02**2).all()


@pytest.mark.parametrize("model", ["weibull", "bayesian", "cox"])
def test_averages_are_the_mean_over_patients(model):
    table = draw_table(80, 5, ties=10).round({"x": 0})
    fit = (STEPPED | SMOOTH)[model](Cohort(table))
    found = fit.standardize([4, 7], by="z", time_lost=True)
    each = [fit.predict(Cohort(table.assign(z=z)), [4, 7], time_lost=True) for z in (0, 1)]
    means = [cube.time_lost.mean("profile").values for cube in each]
    assert_allclose(found.average_time_lost, means, rtol=1e-6)
    assert_allclose(found.time_lost_difference[1], means[1] - means[0], rtol=1e-5)
    assert (found.time_lost_difference_se[1] > 0).all()


@pytest.mark.parametrize("model", ["cox", "fine_gray"])
def test_merged_jumps_leave_the_area_alone(model):
    fit = STEPPED[model](Cohort(draw_table(30_000, 6)))
    jumps = np.append(fit.dataset.jump_time.values[fit.dataset.jump_time < 1], 1.0)
    cif = fit.predict(PROFILES, jumps, uncertainty="none").cif.values
    found = fit.predict(PROFILES, [1.0], time_lost=True, uncertainty="none").time_lost[..., 0]
    assert_allclose(found, cif[..., :-1] @ np.diff(jumps), rtol=2e-6)


def test_a_recalibrated_fit_has_no_curve():
    cohort = Cohort(draw_table(300, 7))
    moved = riskset.fine_gray(cohort, "x + z", 1).recalibrate(cohort, 1, [0.6])
    with pytest.raises(riskset.RisksetError, match="no curve"):
        moved.predict(PROFILES, [0.6], time_lost=True)
