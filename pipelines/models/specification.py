"""What the config, `check`, the plots, the report and `refit` know of a model."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import Any, NamedTuple, ParamSpec, TypeVar

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.results import options as records
from riskset.pipelines.results.access import bind_model, function_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.traits import Traits
from riskset.pipelines.results.variables import VARIABLES, Variable

P = ParamSpec("P")
F = TypeVar("F", bound=Fit)

Given = SimpleNamespace
"""Every argument of one call of a model, by name, with the defaults filled in."""


class Reads(NamedTuple):
    """The columns that a model reads, beside the outcome's."""

    formulas: Sequence[Formula] = ()
    groupings: Sequence[list[str]] = ()
    """Sets of columns whose combination in a profile must be one that the cohort has."""
    others: Sequence[str] = ()
    """Columns that the fit needs and a profile does not."""
    cluster: str | None = None
    nullable: Sequence[str] = ()
    """Columns in which a missing value has a meaning."""
    ties: bool = True
    """Whether times that differ only by rounding are tied. A smooth model has no use for that."""
    times: Sequence[str] = ()
    """Columns of times that are tied with follow-up."""
    made: Collection[str] = ()
    """Names in the formulas that do not come from the cohort's rows."""
    asked: Sequence[str] = ()
    """Those of `made` that a profile must give."""
    check_groups: Callable[[Any], None] | None = None
    """Refuses a `Grouping` of one of `groupings`, as the model would."""

    @property
    def covariates(self) -> list[str]:
        """The cohort's columns in the formulas and the groupings."""
        lists = [*(formula.columns for formula in self.formulas), *self.groupings]
        return list(dict.fromkeys(c for columns in lists for c in columns if c not in self.made))

    @property
    def of_rows(self) -> list[str]:
        """The columns in which a row of the cohort needs a value."""
        return [*self.covariates, *self.others]

    @property
    def of_profiles(self) -> list[str]:
        """The columns that a profile must have."""
        return [*self.covariates, *self.asked]


class Memory(NamedTuple):
    """What a fit holds while it works, beside a design of rows × terms if it has a formula."""

    square_matrices: bool = False
    """Each worker holds terms × terms matrices."""
    sorts_rows: bool = False
    """The rows are sorted by time, with one more record for each delayed entry."""


@dataclass(frozen=True, kw_only=True)
class Specification:
    """One model. As the decorator of its public function, it checks and records each call.

    The function takes a `Cohort` first. Its other arguments are the model's options and the keys
    of its config, so they need annotations, and entries under `Args:` in the docstring.
    """

    fit: type[Fit]
    """The class of its fits, which serves no other model."""
    methods: Callable[[Given, xr.Dataset], Iterable[str]]
    """The sentences of the report's methods, from the options and the fit's dataset."""
    check: Callable[[Given], object] = lambda given: None
    """Raises `OptionError` for wrong options. It reads no row."""
    reads: Callable[[Given], Reads] = lambda given: Reads()
    memory: Callable[[Given], Memory] = lambda given: Memory()
    traits: Traits = field(default_factory=Traits)
    variables: Mapping[str, Variable] = field(default_factory=dict)
    """Variables of its datasets that no other model has."""
    files: Collection[str] = ()
    """Options that take a table or a path that was made for one cohort. They are not recorded."""
    plain: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    """For an option that may come in a form that JSON lacks, what turns it into lists or dicts."""
    not_for_risks: Collection[str] = ()
    """Options that change no risk, and that a fit which is only to be scored can do without."""
    judged: str | None = None
    """The option that takes other fits. In a config, it names other analyses."""

    unpoolable: str | None = "Its results have no rule for pooling."
    """Why it takes no imputed covariates. None if `coef` and its risks have standard errors."""

    def __call__(self, function: Callable[P, F]) -> Callable[P, F]:
        """The public function."""
        signature = inspect.signature(function)

        @wraps(function)
        def model(*positional: P.args, **named: P.kwargs) -> F:
            call = signature.bind(*positional, **named)
            call.apply_defaults()
            self.check(Given(**call.arguments))
            cohort, *_ = call.arguments.values()
            if self.pools(cohort):
                fit: Any = self._pooled(cohort, call.arguments)
            else:
                fit = function(*positional, **named)
            fit.dataset.attrs["options"] = self.record(call.arguments)
            return fit

        for name, variable in self.variables.items():
            if VARIABLES.setdefault(name, variable) != variable:
                raise ValueError(f"The variable `{name}` is declared already, as something else.")
        vars(model)["specification"] = self
        bind_model(self.fit, model, self.traits)
        return model

    def pools(self, cohort: Any) -> bool:
        """Whether it is fitted to each imputed copy of `cohort`. Some models see to that alone."""
        alone = self.traits.scores or (self.traits.describes and getattr(cohort, "_imputer", None))
        return getattr(cohort, "_is_imputed", False) and not alone

    def _pooled(self, cohort: Cohort, arguments: Mapping[str, Any]) -> Fit:
        from riskset.pipelines.imputation.fitting import fit_copies

        options = {name: arguments[name] for name in self.options}
        reads = self.reads(self.given(options, cohort))
        columns = [*reads.of_rows, *reads.nullable]
        return fit_copies(
            self.function, cohort, options, columns, reads.covariates, self.unpoolable
        )

    @property
    def function(self) -> Callable[..., Fit]:
        """The public function."""
        return function_of(self.fit)

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """Its arguments after the cohort."""
        return dict(list(inspect.signature(self.function).parameters.items())[1:])

    def given(self, options: Mapping[str, Any], cohort: Cohort | None = None) -> Given:
        """Those of `options` that the model takes, and the defaults of the rest."""
        known = {name: options.get(name, each.default) for name, each in self.options.items()}
        return Given(cohort=cohort, **known)

    def record(self, options: Mapping[str, Any]) -> str:
        """Those of `options` that the model takes, as the JSON that `Fit.refit` reads."""
        kept = {name: options[name] for name in self.options if name in options}
        for name, value in kept.items():
            if value is not None and name in self.files:
                kept[name] = records.WITHHELD
            elif value is not None and name in self.plain:
                kept[name] = self.plain[name](value)
        return records.to_json(kept)


def by_cause(option: Any) -> list[Any]:
    """The values of an option that is one for all causes, or a dict with one for each."""
    return list(option.values()) if isinstance(option, Mapping) else [option]
