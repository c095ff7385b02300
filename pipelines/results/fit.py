"""The face that every model's result shares."""

import inspect
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from html import escape
from importlib import import_module
from itertools import repeat
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.profiles import read_profiles
from riskset.pipelines.cohort.rows import Rows
from riskset.pipelines.cohort.ties import tied
from riskset.pipelines.design.expressions import as_numbers
from riskset.pipelines.display.view import Method, View
from riskset.pipelines.display.words import Words
from riskset.pipelines.errors import (
    DataError,
    OptionError,
    check_choice,
    check_count,
    check_length,
    is_number,
    nearest,
    warn,
)
from riskset.pipelines.execution.threads import single_threaded_blas
from riskset.pipelines.inference.intervals import TRANSFORMS, Request, normal_quantile
from riskset.pipelines.readers.labels import Labels
from riskset.pipelines.results.options import options_for_refit
from riskset.pipelines.results.periods import period_lines
from riskset.pipelines.results.starts import each_start
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.results.variables import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from riskset.pipelines.tables.table import Table

_BAND_GRID = 200


def describe(
    dataset: xr.Dataset, model: str, rows: Rows, *, notes: Iterable[str] = (), **state: Any
) -> xr.Dataset:
    """`dataset` with what every fit records: its rows, its notes, and `state` as JSON.

    A fit must be rebuilt from this alone. `state` holds no patient rows.
    """
    counts = labelled(
        {"status_count": list(rows.status_counts.values())}, status=list(rows.status_counts)
    )
    return dataset.merge(counts).assign_attrs(
        model=model,
        n_rows=rows.n_rows,
        n_dropped=rows.n_dropped,
        notes=json.dumps(list(dict.fromkeys([*rows.notes, *notes]))),
        state=json.dumps(state),
        reading=json.dumps(
            {
                "tie_times": bool(rows.cohort.tie_times),
                "id": rows.cohort.id,
                "status": rows.cohort.status,
                "codes": rows.codes,
                "rows": rows.request,
                "start_stop": rows.start_stop,
                "sampled": rows.cohort.weight is not None and not rows.frequency,
            }
        ),
        **({"words": json.dumps(rows.words)} if rows.words else {}),
    )


def checked_times(times: Any) -> Floats:
    """`times` as a vector, in the caller's order."""
    try:
        if np.asarray(times).dtype.kind in "mM":  # NumPy would count their ticks.
            raise OptionError(
                "`times` must be plain numbers in the unit of follow-up, not dates or durations."
            )
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("`times` must be one or more finite numbers, none of them negative.")
    check_length("times", values)
    return values


class Fit:
    """A fitted model. `dataset` holds all its results, and `cohort` is a reference to its rows."""

    model: ClassVar[str]
    _title: str
    _ratio = "hazard_ratio"
    # These two come from the model's specification, through `bind_model`.
    _function: Any = None
    _traits = Traits()

    def __init__(self, dataset: xr.Dataset, cohort: Cohort | None = None) -> None:
        self.dataset = dataset
        self.cohort = cohort
        # A pickle then names the function, and loading it imports the specification too.
        self._function = self._function

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know: dropped rows, and every warning."""
        return json.loads(self.dataset.attrs["notes"])

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Coefficients by cause and term, with ratios, their intervals and Wald p-values."""
        return self._wald_table(self.dataset.coef, self.dataset.coef_se, level)

    def predict(
        self,
        profiles: Any = None,
        times: Any = None,
        *,
        level: float = 0.95,
        transform: str = "loglog",
        band: bool | Sequence[float] = False,
        uncertainty: str | None = None,
        extrapolate: bool = False,
        seed: int = 0,
        codes: Any = None,
        start: float | str = 0,
        time_lost: bool = False,
        **options: Any,
    ) -> xr.Dataset:
        """Cumulative incidence by profile, cause and time.

        Args:
            profiles: A table, a file, a dict or a list of dicts of covariates. A `Cohort` gives
                a lazy cube of every patient.
            times: The horizons, in any order.
            level: The confidence level of intervals and bands.
            transform: The scale on which they are symmetric: "loglog", "log" or "plain".
            band: True for a band that holds at all of `times` at once, or (first, last) for one
                that holds over that whole range.
            uncertainty: "influence", "bootstrap" or "none". The default is the best that the fit
                can give, and "none" for a whole cohort.
            extrapolate: Carry a step function forward past the last follow-up, instead of NaN.
            seed: Of the draws behind a band.
            codes: For a fit with `codes()`, the profiles' own, in a form that `Cohort` takes.
            start: Give the risks of someone who is free of events at this time, or at the time in
                this column of the profiles. It needs a model of all causes.
            time_lost: Add the area under each cause's incidence up to each time, which is the
                mean time that the cause has taken by then.
            **options: The model's own, such as `product_limit` for Cox.
        """
        self._check_options(options)
        normal_quantile(level)
        check_choice("transform", transform, TRANSFORMS)
        check_choice("extrapolate", extrapolate, (True, False))
        check_choice("time_lost", time_lost, (True, False))
        check_count("seed", seed)
        asked = checked_times(times)
        horizons = self._tied(asked)
        grid, covered = self._grid(horizons, band)
        whole_cohort = isinstance(profiles, Cohort)
        uncertainty = self._uncertainty(uncertainty, covered is not None, whole_cohort)
        request = Request(uncertainty, float(level), transform, covered, bool(extrapolate), seed)
        request = request._replace(start=self._checked_start(start), time_lost=bool(time_lost))
        more = [start] if isinstance(start, str) else []
        with single_threaded_blas():
            if whole_cohort and codes is not None:
                raise OptionError("A cohort brings its own `codes`. Give them to `Cohort`.")
            if whole_cohort:
                from riskset.pipelines.results.everyone import risks_of_everyone

                cube = risks_of_everyone(self, profiles, grid, request, options, more)
            else:
                table = self._read_profiles(profiles, codes, more)
                cube = self._cube(table, grid, request, options)
                if CODES in table:
                    own = table[CODES].array
                    cube = self._with_unseen(cube, own.names[own.matrix.counts() > 0])
        if not np.array_equal(asked, grid):
            cube = cube.isel(time=np.searchsorted(grid, horizons))
            cube = cube.assign_coords(time=cube.time.copy(data=asked))
        cube = cube.assign_attrs(start=request.start) if request.start else cube
        return self._worded(cube).assign_attrs(
            uncertainty=uncertainty, level=request.level, transform=transform
        )

    def table(
        self,
        labels: Labels = None,
        *,
        level: float | None = None,
        times: Any = None,
        unit: str | Mapping[str, float] | None = None,
        crude: bool = False,
        beside: "Fit | Sequence[Fit]" = (),
        uncertainty: str | None = None,
        means: bool = False,
    ) -> "Table":
        """The table for a paper. It shows in a notebook, and `save` writes Word and other files.

        Args:
            labels: Words for columns, levels and causes, over those of the cohort.
            level: The confidence level of its intervals.
            times: The horizons of Aalen-Johansen curves, in `unit`.
            unit: The unit in which to show time, with its length, as in {"years": 365.25}.
            crude: For a regression, add each variable's ratio from a model of it alone.
            beside: Other regressions to set beside it, such as Fine-Gray's of another cause.
            uncertainty: "bootstrap" for the intervals and tests of a regression's replicates.
            means: For `describe`, show means and standard deviations in place of quartiles.
        """
        from riskset.pipelines.results.tabulating import Asked, table_of

        asked = Asked(level, times, unit, crude, beside, uncertainty, means)
        return table_of(self, Words.of(self.dataset, labels), asked)

    def plot(self, kind: str | None = None, **options: Any) -> "Axes":
        """Draw the fit, and return the matplotlib axes. An unknown `kind` lists those it has."""
        from riskset.pipelines.display.plots import plot_fit

        return plot_fit(self._view(), kind, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as Zarr, for `load_fit(path)`. It holds no patient rows and no pickle."""
        from riskset.pipelines.results.counting import counts_of
        from riskset.pipelines.results.store.runs import save_fit

        if "coef" in self.dataset:
            counts_of(self)  # Its table will need them.
        save_fit(self.dataset, self.cohort, path)

    def recalibrate(self, cohort: Cohort, cause: Any, times: Any) -> "Fit":
        """The fit that `riskset.recalibrate` gives: these risks, moved to suit `cohort`."""
        # Looked up by name, since the models are built on this class.
        return import_module("riskset").recalibrate(cohort, self, cause, times)

    def refit(self, cohort: Cohort) -> Self:
        """The same model with the same options, fitted afresh to another cohort.

        Whatever the data decided is decided again, such as spline knots and the choice of λ. A fit
        that was given `moments`, a `posterior` or other fits to score cannot be made again.
        """
        if self._function is None:
            raise OptionError("This fit was not made by one of riskset's models.")
        return self._function(cohort, **options_for_refit(self.dataset, self._function))

    # What a model supplies.

    @property
    def _columns(self) -> list[str]:
        """The columns that a profile must have. A model without covariates has none."""
        return []

    @property
    def _uncertainties(self) -> tuple[str, ...]:
        """The kinds of uncertainty that this fit can give as it stands, the default first."""
        return ("none",)

    @property
    def _predicts_from_later(self) -> bool:
        """Whether it has risks from a later `start`."""
        return not self._traits.one_cause

    def _risks(
        self, profiles: pd.DataFrame, times: Floats, request: Request, **options: Any
    ) -> dict[str, Any] | xr.Dataset:
        """The cube's variables at sorted, distinct `times`. Keywords are the model's options."""
        raise NotImplementedError

    def _risks_from(
        self,
        profiles: pd.DataFrame,
        starts: Floats,
        times: Floats,
        request: Request,
        **options: Any,
    ) -> xr.Dataset:
        """The same from each profile's start, at its own `times` (profile, time).

        Those with one start have the same times. By default, `_risks` takes each start in turn.
        """

        def from_one(some: pd.DataFrame, start: Floats, own: Floats) -> Any:
            return self._risks(some, own[0], request._replace(start=float(start[0])), **options)

        return each_start(from_one, profiles, starts, times)

    def _knows_code(self, code: str) -> bool:
        return f"codes[{code}]" in self.dataset.indexes["term"]

    def _plotted_methods(self) -> dict[str, Method]:
        """The methods whose results a plot can ask for."""
        return {"predict": Method(self.predict, list(self._predict_options()))}

    def _band_times(self, first: float, last: float) -> Floats:
        """Where a band over a range is checked: at the jumps of a step function, else evenly."""
        if "jump_time" not in self.dataset.coords:
            return np.linspace(first, last, _BAND_GRID)
        jumps = np.unique(self.dataset.jump_time.values)
        inside = np.append(first, jumps[(jumps > first) & (jumps <= last)])
        return inside[np.linspace(0, inside.size - 1, _BAND_GRID).round().astype(int)]

    # What a model gets.

    @cached_property
    def _state(self) -> dict[str, Any]:
        return json.loads(self.dataset.attrs["state"])

    @cached_property
    def _reading(self) -> dict[str, Any]:
        return json.loads(self.dataset.attrs.get("reading", "{}"))

    def _worded(self, result: xr.Dataset) -> xr.Dataset:
        """`result` with the cohort's labels, for its plots."""
        return result.assign_attrs({k: v for k, v in self.dataset.attrs.items() if k == "words"})

    def _tied(self, times: Floats) -> Floats:
        """Horizons, rounded as the times of the fitted cohort were."""
        return tied(times) if self._reading.get("tie_times") else times

    def _read_profiles(
        self, profiles: Any, sparse: Any = None, more: Sequence[str] = ()
    ) -> pd.DataFrame:
        id, codes = map(self._reading.get, ("id", "codes"))
        return read_profiles(profiles, [*self._columns, *more], id=id, codes=codes, sparse=sparse)

    def _with_unseen(self, cube: xr.Dataset, codes: Any) -> xr.Dataset:
        """`cube` with the number of the profiles' distinct `codes` that are no terms of the fit."""
        if count := sum(not self._knows_code(code) for code in codes):
            warn(f"Ignored {count:,} of the {len(codes):,} codes, which the fit never saw.")
        return cube.assign_attrs(unseen_codes=count)

    def _wald_table(self, coef: xr.DataArray, se: xr.DataArray, level: float) -> pd.DataFrame:
        table = pd.DataFrame({"coef": coef.to_series(), "se": se.to_series()}).dropna(subset="coef")
        margin = normal_quantile(level) * table.se
        with np.errstate(over="ignore"):
            table[self._ratio] = np.exp(table.coef)
            table["lower"], table["upper"] = (
                np.exp(table.coef - margin),
                np.exp(table.coef + margin),
            )
        table["z"] = table.coef / table.se
        table["p"] = 2 * ndtr(-table.z.abs())
        return table

    @classmethod
    def _check_options(cls, options: Iterable[str]) -> None:
        known = cls._predict_options()
        for name in options:
            if name not in known:
                raise OptionError(
                    f"`predict` of {cls.model} has no option `{name}`.{nearest(name, known)}"
                )

    @classmethod
    def _predict_options(cls) -> dict[str, inspect.Parameter]:
        return {
            name: parameter
            for method in (cls.predict, cls._risks)
            for name, parameter in inspect.signature(method).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        }

    def _checked_start(self, start: Any) -> float | str:
        if not (isinstance(start, str) or (is_number(start) and 0 <= start < np.inf)):
            raise OptionError("`start` must be a time that is not negative, or a column's name.")
        if start and not self._predicts_from_later:
            raise OptionError(
                "`start` needs the chance of being free of every event, which a model of one cause "
                "lacks. Use `cause_specific_cox`."
            )
        return start if isinstance(start, str) else float(self._tied(np.array([start], float))[0])

    def _start_times(self, profiles: pd.DataFrame, start: float | str) -> Floats:
        if not isinstance(start, str):
            return np.full(len(profiles), start)
        starts = as_numbers(start, profiles[start])
        if not (np.isfinite(starts) & (starts >= 0)).all():
            raise DataError(
                f"`{start}` is the `start`, so it must hold times, none of them negative."
            )
        return self._tied(np.array(starts))

    def _grid(self, asked: Floats, band: Any) -> tuple[Floats, Any]:
        grid = np.unique(asked)
        if isinstance(band, bool | np.bool_):
            return grid, np.ones(grid.size, bool) if band else None
        ends = np.array([end if is_number(end) else np.nan for end in np.array(band, object).flat])
        if ends.size != 2 or not 0 <= ends[0] < ends[1] < np.inf:
            raise OptionError("`band` must be true, false, or a range of times: (first, last).")
        grid = np.union1d(grid, self._band_times(*ends))
        return grid, (grid >= ends[0]) & (grid <= ends[1])

    def _uncertainty(self, asked: str | None, band: bool, whole_cohort: bool) -> str:
        if asked is None:
            asked = "none" if whole_cohort and not band else self._uncertainties[0]
        check_choice("uncertainty", asked, {"influence", "bootstrap", "none", *self._uncertainties})
        if asked not in (*self._uncertainties, "none"):
            raise OptionError(f"This fit has no {asked} uncertainty. {self._mend(asked)}")
        if band and asked == "none":
            raise OptionError(f"A band needs uncertainty. {self._mend('influence')}")
        return asked

    def _mend(self, uncertainty: str) -> str:
        """How to get a kind of `uncertainty` that this fit lacks."""
        return f"Choose `uncertainty` from {', '.join(map(repr, self._uncertainties))}."

    def _cube(
        self, profiles: pd.DataFrame, times: Floats, request: Request, options: dict[str, Any]
    ) -> xr.Dataset:
        if request.start:
            starts, own = (
                self._start_times(profiles, request.start),
                np.tile(times, (len(profiles), 1)),
            )
            later = partial(self._risks_from, request=request._replace(start=0), **options)
            # An area is taken on a grid that begins at the start.
            cube: Any = (partial(each_start, later) if request.time_lost else later)(
                profiles, starts, own
            )
        else:
            cube = self._risks(profiles, times, request, **options)
        if not isinstance(cube, xr.Dataset):
            cube = labelled(cube)
        taken = {"profile", "cause", "time", *cube.variables, *cube.dims}
        covariates = {
            f"{name}_" if name in taken else str(name): ("profile", np.asarray(column))
            for name, column in profiles.items()
            if name != CODES
        }
        axes = {"profile": np.arange(len(profiles)), "cause": self.dataset.cause.values}
        return cube.assign_coords(labelled({}, **axes, time=times, **covariates).coords)

    def _for_copies(self, count: int) -> Iterator["Fit"]:
        """The fit that predicts each of so many copies of a cohort."""
        return repeat(self, count)

    def _view(self) -> View:
        traits, state = self._traits, self._state
        recorded = {k: state[k] for k in ("select", "follow_up", "cause", "level") if k in state}
        return View(
            self,
            methods=self._plotted_methods(),
            columns=self._columns if traits.predicts else [],
            ratio=self._ratio,
            one_cause=traits.one_cause,
            observed_curves=traits.observed_curves,
            scores=traits.scores,
            **recorded,
        )

    def _headline(self) -> list[str]:
        data = self.dataset
        counts = zip(data.status.values, data.status_count.values, strict=True)
        lines = [
            f"{self._title} on {data.attrs['n_rows']:,} rows",
            "Status: " + ", ".join(f"{code} ({count:,.0f})" for code, count in counts),
        ]
        labels = {
            "loglik": "log-likelihood {:.2f}",
            "lr_statistic": "likelihood ratio {:.2f}",
            "lr_p": "p = {:.3g}",
            "aic": "AIC {:.1f}",
            "bic": "BIC {:.1f}",
        }
        for k, cause in enumerate(data.cause.values if "loglik" in data else ()):
            figures = [
                text.format(data[name].values[k])
                for name, text in labels.items()
                if name in data and np.isfinite(data[name].values[k])
            ]
            if figures:
                lines.append(f"Cause {cause}: {', '.join(figures)}")
        return lines + period_lines(data)

    def __repr__(self) -> str:
        return self._text()

    def _text(self, **options: Any) -> str:
        table = self.summary(**options).to_string(float_format="{:.4g}".format, max_rows=60)
        return "\n".join([*self._headline(), table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=60)
        notes = "".join(f"<p>Note: {escape(note)}</p>" for note in self.notes)
        return f"<p>{'<br>'.join(map(escape, self._headline()))}</p>{table}{notes}"
