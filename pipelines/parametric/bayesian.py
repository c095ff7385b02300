"""The fit of a Bayesian Weibull model, whose incidence is integrated draw by draw."""

from collections.abc import Mapping, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.selection import select_rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import (
    DataError,
    OptionError,
    check_choice,
    listing,
    warn,
)
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import Request, normal_quantile
from riskset.pipelines.inference.sandwich import is_sampled
from riskset.pipelines.inference.support import saved_supports
from riskset.pipelines.parametric.foreign_draws import read_draws
from riskset.pipelines.parametric.likelihood import Designs
from riskset.pipelines.parametric.posterior import Prior, sample
from riskset.pipelines.parametric.regression import unsupported_terms
from riskset.pipelines.parametric.smooth import DistinctProfiles, SmoothFit, entry_support
from riskset.pipelines.quadrature import draws as integrals
from riskset.pipelines.quadrature.areas import Areas
from riskset.pipelines.quadrature.profiles import Window, encoded, in_batches, in_windows
from riskset.pipelines.results.fit import describe
from riskset.pipelines.results.supported import supported_cube
from riskset.pipelines.results.variables import labelled
from riskset.pipelines.solvers.diagnostics import diagnose

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
# The profiles' design, which `predict` turns into the cube of draws once it is laid out.
_DESIGN = "_design"


def fit_posterior(
    cohort: Cohort,
    formula: str,
    draws: int,
    chains: int,
    prior: str | Mapping[str, Any],
    seed: int,
    posterior: Any,
) -> "BayesianFit":
    """The work of `riskset.bayesian_weibull`."""
    parsed, stated = Formula(formula, cohort).dense_only(), Prior.of(prior)
    rows = select_rows(cohort, parsed.columns, ties=False)
    encoder = Encoder.fit(parsed, rows, intercept=True)
    state: dict[str, Any] = {}
    support, notes = entry_support(rows)
    if posterior is None:
        length = -(-draws // chains)
        with single_threaded_blas():
            designs = _designs(rows, encoder, stated, notes)
            coef, shape, samplers, acceptance = _sampled(designs, stated, chains, length, seed)
        encoder = designs.encoder
        if designs.redundant:
            support = support._replace(redundant=designs.redundant.directions)
        state |= {"prior": stated._asdict(), "seed": int(seed)}
    else:
        coef, shape = read_draws(posterior, rows.causes, encoder.terms)
        samplers, acceptance = ["external"] * len(rows.causes), [np.nan] * len(rows.causes)
        draws = coef.shape[0] * coef.shape[1]

    values: dict[str, Any] = diagnose(np.concatenate([coef, shape[..., None]], axis=-1))
    parameters = [*encoder.terms, "shape"]
    state |= {"encoder": encoder.to_json(), **saved_supports([support] * len(rows.causes))}
    notes += _mixing_notes(values, rows.causes, parameters)
    chain = np.repeat(np.arange(len(coef)), coef.shape[1])[:draws]
    coef, shape = (each.reshape(-1, *each.shape[2:])[:draws] for each in (coef, shape))
    away = (coef - coef.mean(0)).transpose(1, 2, 0)
    covariance = away @ away.transpose(0, 2, 1) / max(draws - 1, 1)
    values |= {
        "coef": coef.mean(0),
        "coef_se": np.sqrt(np.einsum("kii->ki", covariance)),
        "coef_cov": covariance,
        "shape": shape.mean(0),
        "coef_draws": coef,
        "shape_draws": shape,
        "acceptance": np.array(acceptance),
        "converged": (values["r_hat"] <= _MOST_R_HAT).all(1),
    }
    axes = {"cause": rows.causes, "term": encoder.terms, "term2": encoder.terms}
    axes |= {"parameter": parameters, "draw": list(range(draws))}
    dataset = labelled(values, **axes, chain=("draw", chain), sampler=("cause", samplers))
    dataset.attrs["independent_unit"] = "row"
    return BayesianFit(describe(dataset, "bayesian_weibull", rows, notes=notes, **state), cohort)


def _designs(rows: Rows, encoder: Encoder, prior: Prior, notes: list[str]) -> Designs:
    if is_sampled(rows):
        raise OptionError(
            f"Sampling weights in `{rows.cohort.weight}` give no posterior. If they count equal "
            'rows, set weight_type="frequency"; otherwise use `parametric`.'
        )
    shrunk = prior.family == "lasso"
    designs = Designs.of(rows, encoder, accelerated=False, penalised=shrunk)
    notes += designs.redundant.notes() if designs.redundant else []
    for k, cause in enumerate(() if shrunk else rows.causes):
        if terms := unsupported_terms(designs, k):
            notes.append(
                warn(
                    f"For cause {cause!r}, the data bound the coefficient of {listing(terms)} on "
                    "one side only (a level with no events, or other separation). Its estimate "
                    "and limits rest on the prior: state a `scale` you believe, or merge levels."
                )
            )
    return designs


def _sampled(
    designs: Designs, prior: Prior, chains: int, length: int, seed: int
) -> tuple[Floats, Floats, list[str], list[float]]:
    """Coefficients and shapes by chain, draw and cause, and each cause's sampler and acceptance."""
    samplers, runs = zip(*sample(designs, prior, chains, length, seed), strict=True)
    points = prior.coefficients(np.stack([run.draws for run in runs], axis=2))[0] / designs.spread
    points[..., 0] -= points @ designs.mean + designs.mean_offset
    return points[..., :-1], points[..., -1], list(samplers), [run.acceptance for run in runs]


def _mixing_notes(found: dict[str, Floats], causes: list[Any], parameters: list[str]) -> list[str]:
    notes = []
    sizes = np.minimum(found["ess_bulk"], found["ess_tail"])
    for cause, r_hat, size in zip(causes, found["r_hat"], sizes, strict=True):
        if (poor := np.flatnonzero(~((r_hat <= _MOST_R_HAT) & (size >= _LEAST_ESS)))).size:
            notes.append(
                f"For cause {cause!r}, the draws of {listing(parameters[j] for j in poor)} are too "
                f"few or mix poorly: R-hat is up to {r_hat.max():.3f} (at most {_MOST_R_HAT} is "
                f"good), and the effective sample size down to {size.min():.0f} (at least "
                f"{_LEAST_ESS}). Take more draws, or narrow the prior."
            )
    return [warn(note) for note in notes]


class BayesianFit(SmoothFit):
    """Posterior draws. Estimates are posterior means, and limits are credible limits."""

    model = "bayesian_weibull"
    _title = "Bayesian Weibull regression"

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Coefficients by cause and term, with hazard ratios, credible limits and diagnostics.

        `p` is twice the posterior probability of the less likely sign, and at least 1/draws.
        """
        normal_quantile(level)
        data, coef = self.dataset, self.dataset.coef_draws
        ends = coef.quantile([0.5 - level / 2, 0.5 + level / 2], "draw")
        above = (coef > 0).mean("draw").to_series()
        table = pd.DataFrame({"coef": data.coef.to_series(), "se": data.coef_se.to_series()})
        with np.errstate(over="ignore"):
            table[self._ratio] = np.exp(table.coef)
            table["lower"], table["upper"] = (np.exp(end.to_series()) for end in ends)
        table["p"] = np.maximum(2 * np.minimum(above, 1 - above), 1 / data.sizes["draw"])
        for name in "ess_bulk", "ess_tail", "r_hat":
            table[name] = data[name].values[:, :-1].ravel()
        return table

    @wraps(SmoothFit.predict, assigned=())
    def predict(self, profiles: Any = None, times: Any = None, **options: Any) -> xr.Dataset:
        """The posterior mean of the incidence, with credible limits. See `Fit.predict`.

        `uncertainty` is "posterior" or "none". `draws=True` adds `cif_draws`, the incidence under
        every draw, as a lazy array that is chunked by profile.
        """
        cube = super().predict(profiles, times, **options)
        if _DESIGN not in cube:
            return cube
        every = integrals.lazy_cube(cube[_DESIGN].data, self._draws, cube.time.values)
        return cube.drop_vars(_DESIGN).assign(labelled({"cif_draws": every}))

    @cached_property
    def _draws(self) -> integrals.Draws:
        both = self.dataset.coef_draws.values, self.dataset.shape_draws.values
        return integrals.Draws(*(np.moveaxis(each, 0, -1).copy() for each in both))

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        return ("posterior", "none")

    def _risks(  # type: ignore[override]
        self, profiles: pd.DataFrame, times: Floats, request: Request, *, draws: bool = False
    ) -> xr.Dataset:
        """The cube's summaries.

        Args:
            draws: Add `cif_draws`, the incidence under every posterior draw.
        """
        check_choice("draws", draws, (True, False))
        x, size = encoded(self._encoder, profiles, len(profiles)), self._draws.batch_size(times)
        risks = in_batches(integrals.predict_batch, x, size, self._draws, times, request)
        doubts = self._doubts(profiles, times)
        cube = supported_cube(risks, doubts)
        if draws and "unseen" in doubts.masks:
            raise DataError(
                "No row had the combination of levels of some profiles, so they have no draws. "
                "Leave those out, or drop the interaction."
            )
        if not draws:
            return cube
        return cube.assign({_DESIGN: (("profile", "_column"), x)}).assign_coords(
            self.dataset.draw.coords
        )

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        if own.get("draws"):
            raise OptionError("`draws` gives risks from time 0 only. Leave it out, or `start`.")
        x, window = encoded(self._encoder, profiles, len(profiles)), Window(starts, times)
        size = self._draws.batch_size(window)
        risks = in_windows(integrals.predict_batch, x, size, self._draws, window, request)
        return self._later_cube(risks, profiles, starts, times)

    def _average_profiles(
        self, groups: Sequence[DistinctProfiles], times: Floats, level: float
    ) -> dict[str, Any]:
        cif, unadjusted = self._means(groups, times)
        found = integrals.summary("average_cif", cif, level)
        if len(groups) > 1:
            found |= integrals.summary("risk_difference", cif - cif[0], level)
            with np.errstate(invalid="ignore", divide="ignore"):
                found |= integrals.summary("risk_ratio", cif / cif[0], level)
        return found | {"average_cif_unadjusted": unadjusted.mean(-1)}

    def _average_areas(
        self, groups: Sequence[DistinctProfiles], areas: Areas, level: float
    ) -> dict[str, Floats]:
        lost = areas.of_slopes(self._means(groups, areas.at)[0])
        found = integrals.summary("average_time_lost", lost, level)
        if len(groups) > 1:
            found |= integrals.summary("time_lost_difference", lost - lost[0], level)
        return found

    def _means(self, groups: Sequence[DistinctProfiles], times: Any) -> Floats:
        means = [
            integrals.cohort_averages(group, self._draws, times, f"Average {number}")
            for number, group in enumerate(groups, 1)
        ]
        return np.stack(means, axis=1)

    def _headline(self) -> list[str]:
        data = self.dataset
        lines = [f"{data.sizes['draw']:,} draws in {data.chain.values[-1] + 1} chains"]
        if prior := self._state.get("prior"):
            lines.append("Prior: " + ", ".join(f"{key} {value}" for key, value in prior.items()))
        for k, cause in enumerate(data.cause.values):
            lines.append(
                f"Cause {cause}: shape {data['shape'].values[k]:.4g}, {data.sampler.values[k]} "
                f"sampler, R-hat up to {data.r_hat.values[k].max():.3f}, effective sample size "
                f"from {data.ess_bulk.values[k].min():.0f}"
            )
        return [*super()._headline(), *lines]
