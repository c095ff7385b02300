"""How often 95% intervals and bands hold the truth, in seeded simulations.

python benchmarks/intervals.py [RUNS]          independent rows, 2,000 to a cohort
python benchmarks/intervals.py units [RUNS]    matched sets, recurrent events and case-cohorts
python benchmarks/intervals.py scores [RUNS]   the measures of a validation
python benchmarks/intervals.py effects [RUNS]  treatment effects under confounding
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measure import publish
from scipy.special import stdtrit

import riskset
from riskset.pipelines.execution.threads import as_task

ROWS, EFFECT, TIMES = 2000, np.array([0.5, -0.4]), np.linspace(0.3, 1.5, 9)
PROFILE = {"x": 0.5, "z": 1.0}
ETA = EFFECT @ list(PROFILE.values())


def covariates(rng):
    x = np.column_stack([rng.normal(size=ROWS), rng.integers(2, size=ROWS)])
    return x, np.exp(x @ EFFECT)


def observed(rng, x, time, cause):
    censoring = rng.uniform(0, 3, ROWS)
    table = {"time": np.minimum(time, censoring), "status": cause * (time <= censoring)}
    return riskset.Cohort(pd.DataFrame(table | {"x": x[:, 0], "z": x[:, 1]}))


def subdistribution(rng, link):
    """The baseline is 0.8(1 - exp(-t)). Whoever escapes cause 1 has cause 2."""
    (x, risk), u = covariates(rng), rng.random(ROWS)
    share = (u / (1 - u) if link == "logit" else -np.log1p(-u)) / (0.8 * risk)
    first = share < 1
    time = np.where(first, -np.log1p(-share * first), rng.exponential(size=ROWS))
    fit = riskset.fine_gray(observed(rng, x, time, 2 - first), "x + z", 1, link=link)
    hazard = -0.8 * np.expm1(-TIMES) * np.exp(ETA)
    return fit, {"cif": hazard / (1 + hazard) if link == "logit" else -np.expm1(-hazard)}


def cause_specific(rng, _):
    """Constant hazards 0.5·exp(xβ) and 0.4·exp(-xβ)."""
    x, risk = covariates(rng)
    latent = rng.exponential(size=(2, ROWS)) / [0.5 * risk, 0.4 / risk]
    cohort = observed(rng, x, latent.min(axis=0), 1 + latent.argmin(axis=0))
    own, total = 0.5 * np.exp(ETA), 0.5 * np.exp(ETA) + 0.4 * np.exp(-ETA)
    free = np.exp(-total * TIMES)
    truth = {"cif": own / total * (1 - free), "event_free": free, "cumhaz": own * TIMES}
    return riskset.cause_specific_cox(cohort, "x + z"), truth


MODELS = {
    "Fine-Gray": (subdistribution, "cloglog"),
    "Logit link": (subdistribution, "logit"),
    "Cox": (cause_specific, None),
}


def covered(model, seed):
    simulate, link = MODELS[model]
    with as_task():
        fit, truth = simulate(np.random.default_rng([seed, 1]), link)
        cube = fit.predict(PROFILE, TIMES, band=True).sel(cause=1, profile=0)
    found = fit.dataset.sel(cause=1)
    hits = {"coef": (np.abs(found.coef - EFFECT) / found.coef_se < 1.959964).values.mean()}
    for name, values in truth.items():
        point, band = (
            (
                (cube[f"{name}{kind}_lower"] <= values) & (values <= cube[f"{name}{kind}_upper"])
            ).values
            for kind in ("", "_band")
        )
        hits |= {name: point.mean(), f"{name} band": band.all()}
    return hits


SUBJECTS, REPLICATES, HORIZON = 600, 30, 1.0


def matched(rng, size, model):
    """Sets with their own baselines and one exposed member, whose log hazard ratio is 0.5."""
    z = (np.arange(SUBJECTS) % size == 0) * 1.0
    level = np.repeat(rng.uniform(0.5, 1.5, SUBJECTS // size), size)
    first, other = rng.exponential(size=(2, SUBJECTS))
    first /= level * np.exp(0.5 * z)
    if model == "Fine-Gray":  # The subdistribution hazard sums to level·exp(0.5z)·(1 - exp(-t)).
        cause = np.where(first < 1, 1, 2)
        time = np.where(first < 1, -np.log1p(-first * (first < 1)), other)
    else:
        time, cause = np.minimum(first, 3 * other), np.where(first < 3 * other, 1, 2)
    end = rng.uniform(0, 6, SUBJECTS)
    table = {"time": np.minimum(time, end), "status": cause * (time <= end)}
    table = pd.DataFrame(table | {"z": z, "set": np.arange(SUBJECTS) // size})
    return riskset.Cohort(table), {"strata": "set"}, None


def recurrent(rng, *_):
    """Poisson events at a rate that varies between subjects, and that z multiplies by exp(0.5)."""
    z = np.arange(SUBJECTS) % 2
    end = rng.uniform(1, 3, SUBJECTS)
    counts = rng.poisson(0.5 * rng.gamma(2, 0.5, SUBJECTS) * np.exp(0.5 * z) * end)
    who = np.repeat(np.arange(SUBJECTS), counts)
    events = pd.DataFrame({"id": who, "time": end[who] * rng.random(who.size), "status": 1})
    ends = pd.DataFrame({"id": np.arange(SUBJECTS), "time": end, "status": 0})
    table = pd.concat([events, ends], ignore_index=True).sort_values(["id", "time"])
    table = table.assign(start=table.groupby("id").time.shift(fill_value=0.0), z=z[table.id])
    truth = "cumhaz", 0.5 * np.exp(0.5) * HORIZON
    return riskset.Cohort(table, entry="start", id="id"), {}, truth


def case_cohort(rng, _, model):
    """All cases of a rare cause among 4,000, and a tenth of the others with a weight of 10."""
    z = rng.integers(2, size=4000)
    first, other = rng.exponential(size=(2, z.size))
    rate = 0.06 * np.exp(0.5 * z)
    first /= rate
    if model == "Fine-Gray":
        cause = np.where(first < 1, 1, 2)
        time = np.where(first < 1, -np.log1p(-first * (first < 1)), other)
        risk = -np.expm1(rate.max() * np.expm1(-HORIZON))
    else:
        time, cause = np.minimum(first, 3 * other), np.where(first < 3 * other, 1, 2)
        total = rate.max() + 1 / 3
        risk = -rate.max() / total * np.expm1(-total * HORIZON)
    end = rng.uniform(0, 3, z.size)
    table = pd.DataFrame({"time": np.minimum(time, end), "status": cause * (time <= end), "z": z})
    case = table.status == 1
    table = table.assign(w=np.where(case, 1.0, 10.0))[case | (rng.random(z.size) < 0.1)]
    return riskset.Cohort(table, weight="w"), {}, ("cif", risk)


DESIGNS = {
    ("Matched pairs", "Fine-Gray"): (matched, 2),
    ("Matched pairs", "Cox"): (matched, 2),
    ("1:4 sets", "Fine-Gray"): (matched, 5),
    ("1:4 sets", "Cox"): (matched, 5),
    ("Recurrent events", "Cox"): (recurrent, None),
    ("Case-cohort", "Fine-Gray"): (case_cohort, None),
    ("Case-cohort", "Cox"): (case_cohort, None),
}


def held(design, seed):
    """Whether each interval holds the truth, and whether the test keeps a true null."""
    simulate, size = DESIGNS[design]
    cohort, options, truth = simulate(np.random.default_rng([seed, 2]), size, design[1])
    options |= {"bootstrap": REPLICATES, "proportionality_test": True}
    with as_task(), warnings.catch_warnings():
        warnings.simplefilter("ignore", riskset.RisksetWarning)
        if design[1] == "Cox":
            fit = riskset.cause_specific_cox(cohort, "z", **options)
        else:
            fit = riskset.fine_gray(cohort, "z", 1, **options)
        inside = np.nan
        if truth:
            cube, (name, value) = fit.predict({"z": 1}, HORIZON).sel(cause=1), truth
            inside = cube[f"{name}_lower"].item() <= value <= cube[f"{name}_upper"].item()
    found = fit.dataset.sel(cause=1, term="z")
    error = abs(found.coef.item() - 0.5)
    return (
        error < 1.959964 * found.coef_se.item(),
        # So few replicates leave noise in the standard error, which Student's t allows for.
        error < stdtrit(REPLICATES - 1, 0.975) * found.coef_se_bootstrap.item(),
        found.proportionality_p.item() > 0.05,
        inside,
    )


def units(runs):
    rows = []
    with ProcessPoolExecutor() as pool:
        for design in DESIGNS:
            hits = np.mean(list(pool.map(held, [design] * runs, range(runs), chunksize=50)), axis=0)
            rows.append([*design, *("" if np.isnan(hit) else f"{hit:.1%}" for hit in hits)])
    header = ["Design", "Model", "Coefficient", "Bootstrap", "Proportionality kept", "Prediction"]
    publish("coverage-units", header, rows, monte_carlo(runs))


SCORES = (
    "c_index",
    "observed_expected",
    "calibration_intercept",
    "calibration_slope",
    "net_benefit",
)


def true_risks(rng, rows):
    """Outcomes under the hazards of `cause_specific`, with each row's true risk by the horizon."""
    risk = np.exp(rng.normal(size=rows) * 0.6)
    latent = rng.exponential(size=(2, rows)) / [0.5 * risk, 0.4 / risk]
    total = 0.5 * risk + 0.4 / risk
    return (
        latent.min(axis=0),
        1 + latent.argmin(axis=0),
        -0.5 * risk / total * np.expm1(-total * HORIZON),
    )


def true_scores():
    """From many rows without censoring. The C-index is counted over random pairs."""
    time, cause, risk = true_risks(np.random.default_rng(0), 4_000_000)
    case, sums = (cause == 1) & (time <= HORIZON), np.zeros(2)
    for shift in range(1, 6):
        compared = case & ((np.roll(time, shift) > time) | (np.roll(cause, shift) == 2))
        sums += (compared & (risk > np.roll(risk, shift))).sum(), compared.sum()
    return sums[0] / sums[1], 1.0, 0.0, 1.0, np.mean((risk > 0.3) * (risk - 0.3) / 0.7)


def score_limits(rows, seed):
    rng = np.random.default_rng([seed, 3])
    (time, cause, risk), end = true_risks(rng, rows), rng.uniform(0, 3, rows)
    table = {"time": np.minimum(time, end), "status": cause * (time <= end), "risk": risk}
    with as_task(), warnings.catch_warnings(action="ignore"):
        cohort = riskset.Cohort(pd.DataFrame(table))
        data = riskset.score(cohort, "risk", 1, HORIZON, measures=SCORES, thresholds=0.3).dataset
    return [[data[f"{name}_{end}"].item() for name in SCORES] for end in ("lower", "upper")]


def scores(runs):
    truth, lines = true_scores(), []
    with ProcessPoolExecutor() as pool:
        for rows in 400, ROWS:
            found = np.array(list(pool.map(score_limits, [rows] * runs, range(runs), chunksize=50)))
            hits = ((found[:, 0] <= truth) & (truth <= found[:, 1])).mean(axis=0)
            lines.append([f"{rows:,}", *(f"{hit:.1%}" for hit in hits)])
    publish(
        "coverage-scores", ["Rows", *(f"`{name}`" for name in SCORES)], lines, monte_carlo(runs)
    )


EFFECT_MODELS = {
    "Weighting": ("x", None),
    "Doubly robust": ("x", "arm + x"),
    "With a wrong propensity": ("1", "arm + x"),
    "With a wrong outcome model": ("x", "arm"),
    "Unadjusted": ("1", None),
}


def effect_errors(truth, seed):
    """By model, the errors of the risk difference and of time lost, and whether each is held."""
    rng = np.random.default_rng([seed, 5])
    x = rng.normal(size=ROWS)
    arm = rng.random(ROWS) < 1 / (1 + np.exp(-0.7 * x))
    ends = rng.exponential(size=(3, ROWS)) / np.broadcast_arrays(
        0.3, 0.5 * np.exp(0.6 * x - 0.5 * arm), 0.4
    )
    cohort, found = (
        riskset.Cohort(
            pd.DataFrame({"time": ends.min(0), "status": ends.argmin(0), "x": x, "arm": arm * 1})
        ),
        [],
    )
    for models in EFFECT_MODELS.values():
        with as_task(), warnings.catch_warnings(action="ignore"):
            data = riskset.treatment_effect(cohort, "arm", HORIZON, *models).dataset.sel(
                cause=1, setting=1
            )
        value, se = (
            np.ravel([data[f"{name}_difference{end}"] for name in ("risk", "time_lost")])
            for end in ("", "_se")
        )
        found.append([value - truth, np.abs(value - truth) < 1.959964 * se])
    return found


def effects(runs):
    x, share = np.polynomial.hermite_e.hermegauss(60)
    own = 0.5 * np.exp(0.6 * x - np.array([[0], [0.5]]))
    failed = -np.expm1(-(total := own + 0.4) * HORIZON)
    truth = np.diff(own / total * [failed, HORIZON - failed / total] @ share / share.sum()).ravel()
    with ProcessPoolExecutor() as pool:
        found = np.mean(
            list(pool.map(effect_errors, [truth] * runs, range(runs), chunksize=20)), axis=0
        )
    rows = [
        [name, f"{bias[0]:+.4f}", f"{hits[0]:.1%}", f"{bias[1]:+.4f}", f"{hits[1]:.1%}"]
        for name, (bias, hits) in zip(EFFECT_MODELS, found, strict=True)
    ]
    header = [
        "Estimator",
        "Bias of the risk difference",
        "Coverage",
        "Bias of time lost",
        "Coverage",
    ]
    publish("coverage-effects", header, rows, monte_carlo(runs))


def monte_carlo(runs):
    return f"With {runs:,} runs, Monte Carlo error is ±{1.96 * np.sqrt(0.95 * 0.05 / runs):.1%}."


def main(runs):
    rows = []
    with ProcessPoolExecutor() as pool:
        for model in MODELS:
            hits = pd.DataFrame(pool.map(covered, [model] * runs, range(runs), chunksize=50)).mean()
            coef = f"{hits['coef']:.1%}"
            for name in ("cif", "event_free", "cumhaz"):
                if name in hits:
                    rows.append(
                        [
                            model,
                            coef,
                            f"`{name}`",
                            f"{hits[name]:.1%}",
                            f"{hits[name + ' band']:.1%}",
                        ]
                    )
                    model = coef = ""
    header = ["Model", "Coefficients", "Prediction", "Pointwise", "Band"]
    publish("coverage", header, rows, monte_carlo(runs))


if __name__ == "__main__":
    if sys.argv[1:2] == ["units"]:
        units(int(sys.argv[2]) if sys.argv[2:] else 400)
    elif sys.argv[1:2] == ["scores"]:
        scores(int(sys.argv[2]) if sys.argv[2:] else 1000)
    elif sys.argv[1:2] == ["effects"]:
        effects(int(sys.argv[2]) if sys.argv[2:] else 4000)
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 2000)
