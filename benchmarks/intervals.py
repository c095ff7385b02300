"""How often 95% intervals and bands hold the truth, in seeded simulations of 2,000 rows."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measure import publish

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
    margin = 1.96 * np.sqrt(0.95 * 0.05 / runs)
    header = ["Model", "Coefficients", "Prediction", "Pointwise", "Band"]
    publish("coverage", header, rows, f"With {runs:,} runs, Monte Carlo error is ±{margin:.1%}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
