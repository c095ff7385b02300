"""A model's fits to the completed copies of a cohort, as one fit."""

import json
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import copies_of
from riskset.pipelines.display.terms import effects_in
from riskset.pipelines.display.view import Method, keywords
from riskset.pipelines.display.words import Words
from riskset.pipelines.errors import DataError, OptionError, warn
from riskset.pipelines.inference import rubin
from riskset.pipelines.inference.intervals import Request, normal_quantile
from riskset.pipelines.results.averaging import NEEDS_COHORT, AveragingFit
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.periods import with_period_tests
from riskset.pipelines.results.variables import labelled

_PACKED = "copies_"
# White, Royston and Wood's advice for the Monte Carlo error, as a share of the standard error.
_MOST_NOISE = 0.1


class PooledFit(Fit):
    """A fit to each copy of an imputed cohort, pooled by Rubin's rules."""

    _of: ClassVar[type[Fit]]

    def __init__(self, dataset: xr.Dataset, cohort: Cohort | None = None) -> None:
        super().__init__(dataset, cohort)
        self._count = int(dataset.attrs["imputations"])
        self._ratio = self._state["ratio"]
        self._title = f"{self._state['title']}, pooled over {self._count} imputations,"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._of._function, self.dataset, self.cohort)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The pooled coefficients, with t intervals and tests, and what the imputation cost."""
        normal_quantile(level)
        table, data = super().summary(), self.dataset
        df = data.coef_df.to_series()[table.index]
        margin = stdtrit(df, 0.5 + level / 2) * table.se
        with np.errstate(over="ignore"):
            table["lower"], table["upper"] = (
                np.exp(table.coef - margin),
                np.exp(table.coef + margin),
            )
        table["p"] = rubin.two_sided(table.z, df)
        table["missing_information"] = data.missing_information.to_series()
        table["monte_carlo_error"] = data.coef_monte_carlo_error.to_series()
        return table

    def standardize(self, times: Any, **options: Any) -> xr.Dataset:
        """Each copy's `standardize`, pooled. It takes the same options."""
        if not issubclass(self._of, AveragingFit):
            raise OptionError(f"A {self.model} fit has no standardised risks.")
        if self.cohort is None:
            raise OptionError(NEEDS_COHORT)
        if options.get("filters"):
            asked = self.cohort._where(options["filters"])._filtered_columns
            if copies_of(self.cohort).varying(asked):
                raise OptionError("`filters` names an imputed column. Choose by complete ones.")
        each: Iterator[Any] = self._fits(rows=True)
        found = (fit.standardize(times, **options) for fit in each)
        return rubin.pooled(found, options.get("level", 0.95))

    @cached_property
    def _bare(self) -> list[Fit]:
        return [self._of(_unpacked(self.dataset, self._state, j)) for j in range(self._count)]

    def _fits(self, *, rows: bool) -> Iterator[Fit]:
        """Each copy's fit, with its cohort if the `rows` are needed and known."""
        if not rows or self.cohort is None:
            return iter(self._bare)
        copies = copies_of(self.cohort) if self.cohort._is_imputed else None
        if copies is None or copies.size != self._count:
            raise DataError(f"This fit needs its own cohort, with {self._count} imputed copies.")
        return (
            self._of(fit.dataset, own) for fit, own in zip(self._bare, copies.each(), strict=True)
        )

    def _for_copies(self, count: int) -> Iterator[Fit]:
        return self._fits(rows=False) if count == self._count else super()._for_copies(count)

    @property
    def _columns(self) -> list[str]:
        return self._bare[0]._columns

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        return self._of(self._bare[0].dataset, self.cohort)._uncertainties

    def _mend(self, uncertainty: str) -> str:
        return self._of(self._bare[0].dataset, self.cohort)._mend(uncertainty)

    @classmethod
    def _predict_options(cls) -> Any:
        return cls._of._predict_options()

    def _plotted_methods(self) -> dict[str, Method]:
        averages = {"standardize": Method(self.standardize, keywords(AveragingFit.standardize))}
        return super()._plotted_methods() | (averages if issubclass(self._of, AveragingFit) else {})

    def _risks(
        self, profiles: pd.DataFrame, times: Floats, request: Request, **options: Any
    ) -> Any:
        return self._pooled("_risks", request, profiles, times, **options)

    def _risks_from(
        self, profiles: pd.DataFrame, starts: Floats, times: Floats, request: Request, **own: Any
    ) -> xr.Dataset:
        return self._pooled("_risks_from", request, profiles, starts, times, **own)

    def _pooled(self, method: str, request: Request, *given: Any, **options: Any) -> xr.Dataset:
        if request.band is not None or request.transform != "loglog":
            raise OptionError(
                "Rubin's rules pool each risk alone, on one scale, so a pooled fit has no `band` "
                "and no other `transform`."
            )
        fits = self._fits(rows=request.uncertainty not in self._bare[0]._uncertainties)
        cubes = (getattr(fit, method)(*given, request, **options) for fit in fits)
        return rubin.pooled(cubes, request.level)


@cache
def pooled_class(of: Any) -> type[PooledFit]:
    """The class of the pooled fits of one model."""
    own = {
        "_of": of,
        "model": of.model,
        "_function": staticmethod(of._function),
        "_traits": of._traits,
    }
    return type(f"Pooled{of.__name__}", (PooledFit,), own)


def fit_of(model: type[Fit], dataset: xr.Dataset, cohort: Cohort | None = None) -> Fit:
    """The fit of this `model` that `dataset` holds, which may be a pooled one."""
    pooled = "imputations" in dataset.attrs and model._traits.predicts
    kind: Any = model
    return (pooled_class(kind) if pooled else kind)(dataset, cohort)


def _unpickled(function: Any, dataset: xr.Dataset, cohort: Cohort | None) -> PooledFit:
    return pooled_class(function.specification.fit)(dataset, cohort)


def pooled_notes(each: Sequence[xr.Dataset], given: Sequence[str]) -> list[str]:
    """The copies' notes. Those beyond the first copy's, which are `given` already, are warnings."""
    notes = [note for own in each for note in json.loads(own.attrs["notes"])]
    more = [note for note in dict.fromkeys(notes) if note not in given]
    return [
        *given,
        *(warn(f"In {notes.count(n)} of the {len(each)} copies: {n}") for n in more[:10]),
    ]


def _places_by_effect(dataset: xr.Dataset) -> dict[str, list[int]]:
    """The places of the terms of each factor, spline or interaction, and of all the codes."""
    effects = effects_in(dataset, Words.of(dataset))
    source = {
        term: "codes" if term.startswith("codes[") else effect.source
        for effect in effects
        for term in effect.terms
    }
    places: dict[str, list[int]] = {}
    for j, term in enumerate(dataset.term.values):
        places.setdefault(source.get(term, term), []).append(j)
    return places


def pool_fits(first: Fit, each: Sequence[xr.Dataset]) -> xr.Dataset:
    """The dataset of a `PooledFit`, from those of `first` and the other copies."""
    if any(
        not own.indexes[d].equals(each[0].indexes[d]) for own in each for d in ("cause", "term")
    ):
        raise DataError(
            "The copies give the model different terms, since some level is not in all of them. "
            "Merge that level with another."
        )
    coef, se, cov = (
        xr.concat([own[name] for own in each], rubin.COPY, coords="minimal", compat="override")
        for name in ("coef", "coef_se", "coef_cov")
    )
    with np.errstate(invalid="ignore"):
        mean, spread = coef.values.mean(axis=0), rubin.spread(coef, se)
    away, m = coef.values - mean, len(each)
    between = np.einsum("mki,mkj->kij", away, away) / (m - 1)
    effects = _places_by_effect(each[0])
    infinite = np.isinf(se.values).any(axis=0)
    tests = np.array(
        [
            [
                (np.nan, np.nan)
                if infinite[k, own].any()
                else rubin.joint_test(coef.values[:, k, own], cov.values[:, k, own][..., own])
                for own in effects.values()
            ]
            for k in range(len(mean))
        ]
    ).reshape(len(mean), -1, 2)
    values = {
        "coef": mean,
        "coef_se": spread.se.values,
        "coef_cov": cov.values.mean(axis=0) + (1 + 1 / m) * between,
        "coef_df": spread.df.values,
        "missing_information": spread.missing_information.values,
        "coef_monte_carlo_error": spread.monte_carlo_error.values,
        "joint_statistic": tests[..., 0],
        "joint_p": tests[..., 1],
    }
    notes = pooled_notes(each, first.notes)
    if (
        noise := float((spread.monte_carlo_error / spread.se).fillna(0).values.max(initial=0))
    ) > _MOST_NOISE:
        notes.append(
            warn(
                f"The Monte Carlo error of some coefficient is {noise:.0%} of its standard error. "
                f"About {np.ceil(m * (noise / _MOST_NOISE) ** 2):.0f} copies would bring it to 10%."
            )
        )
    dataset, packing = _packed(each)
    state = first._state | packing | {"ratio": first._ratio, "title": first._title}
    found = dataset.assign(labelled(values, effect=np.array(list(effects), object)))
    found.attrs = each[0].attrs | {
        "imputations": m,
        "notes": json.dumps(notes),
        "state": json.dumps(state),
    }
    return with_period_tests(found, coef, cov, se)


def _packed(each: Sequence[xr.Dataset]) -> tuple[xr.Dataset, dict[str, Any]]:
    """What the copies share as it is, and every other variable end to end, with its layout."""
    first = each[0]
    ragged = {d for d in first.dims if len({own.sizes[d] for own in each}) > 1}
    packed, layout = {}, {}
    for name, variable in first.variables.items():
        if any(name not in own.variables for own in each):
            continue
        same = not ragged & set(variable.dims) and all(
            own.variables[name].equals(variable) for own in each
        )
        if not same or str(name).startswith("coef"):
            values = np.concatenate([own.variables[name].values.ravel() for own in each])
            packed[f"{_PACKED}{name}"] = f"{_PACKED}{name}_value", values
            layout[name] = variable.dims, [own[name].shape for own in each], name in first.coords
    shared = [
        n for n in first.variables if n not in layout and all(n in own.variables for own in each)
    ]
    kept = first.drop_vars([name for name in first.variables if name not in shared])
    return kept.assign(packed), {
        "layout": layout,
        "shared": shared,
        "copies": [own.attrs for own in each],
    }


def _unpacked(dataset: xr.Dataset, state: dict[str, Any], j: int) -> xr.Dataset:
    own = dataset.drop_vars([name for name in dataset.variables if name not in state["shared"]])
    for name, (dims, shapes, is_coordinate) in state["layout"].items():
        ends = np.cumsum([0, *map(np.prod, shapes)]).astype(int)
        values = dataset[f"{_PACKED}{name}"].values[ends[j] : ends[j + 1]].reshape(shapes[j])
        own = (own.assign_coords if is_coordinate else own.assign)({name: (dims, values)})
    own.attrs = state["copies"][j]
    return own
