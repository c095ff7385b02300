"""The keys of a config. Those of `cohort`, an analysis and `predict` come from signatures."""

import inspect
import json
import operator
from functools import cache, reduce
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from dask.utils import parse_bytes
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from riskset.flows.config.cron import check_cron
from riskset.flows.config.signatures import Count, Number, Section, argument_fields
from riskset.pipelines.building.build import COHORT_OPTIONS, build_cohort
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.display.view import keywords
from riskset.pipelines.errors import LIMITS, is_number, listing, nearest
from riskset.pipelines.imputation.impute import impute
from riskset.pipelines.models import MODELS, fit_class, model_function, specification_of
from riskset.pipelines.results.access import predict_methods
from riskset.pipelines.results.variables import VARIABLES

NAME_PATTERN = r"^\w[\w.-]*$"
# A name becomes a folder's, which file systems limit to 255 bytes.
_MOST_NAME_BYTES = 200
_MOST_STARTED_WORKERS = 512
_DAY = 86_400
SHIFTS = ("coef_shift", "coef_shift_se")


class Bounded(Section):
    """A section whose counts and lists are held to `LIMITS`, before anything is started."""

    @field_validator("*")
    @classmethod
    def _within_limit(cls, value: Any, info: ValidationInfo) -> Any:
        if (most := LIMITS.get(str(info.field_name))) is not None:
            if is_number(value) and value > most:
                raise ValueError(f"should be at most {most:,}")
            if isinstance(value, list | dict) and len(value) > most:
                raise ValueError(f"should have at most {most:,} entries, not {len(value):,}")
        return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _whole_profiles(value: Any) -> Any:
    # YAML reads {hgb: 12,5} as hgb 12, and a key 5 with no value.
    if any(isinstance(profile, dict) and None in profile.values() for profile in _listed(value)):
        raise ValueError("has a key with no value. Write decimals with a point, and quote commas")
    return value


def _size(text: str | int) -> str | int:
    try:
        size = parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if not 10**8 <= size <= 10**14:
        raise ValueError("should be a size with its unit, such as 4GB, from 100MB to 100TB")
    return text


def _short_names(analyses: dict[Any, Any]) -> dict[Any, Any]:
    if any(len(str(name).encode(errors="replace")) > _MOST_NAME_BYTES for name in analyses):
        raise ValueError(f"has a name of more than {_MOST_NAME_BYTES} bytes. Shorten it")
    return analyses


Time = Annotated[Number, Field(ge=0, allow_inf_nan=False)]
Times = Annotated[
    list[Time],
    Field(min_length=1),
    BeforeValidator(_listed, json_schema_input_type=float | list[float]),
]
Profiles = Annotated[list[dict[str, Any]] | dict[str, Any] | str, BeforeValidator(_whole_profiles)]
Seed = Annotated[Count, Field(ge=0)]

_BUILD: dict[str, Any] = argument_fields(build_cohort) | {
    "source": (
        str | dict[str, str | list[str]],
        Field(description="An OMOP or MEDS folder, or the paths of `people` and `events`."),
    ),
    "out": (
        str | None,
        Field(None, description="The built cohort's folder. The default is beside the store."),
    ),
}
BuildSection: Any = create_model("Build", __base__=Bounded, **_BUILD)
ImputeSection: Any = create_model(
    "Impute", __base__=Bounded, **argument_fields(impute, skip={"cohort"})
)


class _Source(Bounded):
    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {name for name, value in self if value != type(self).model_fields[name].default}
        if len(given & {"source", "build"}) != 1:
            raise ValueError("needs either `source` or `build`")
        if "build" in given and (others := sorted(given - {"build", "impute", *COHORT_OPTIONS})):
            hint = " Put `filters` and `codes` under it." * bool({"filters", "codes"} & given)
            raise ValueError(f"cannot have {listing(others)} beside `build`.{hint}")
        return self


_COHORT = argument_fields(Cohort)
_COHORT |= {
    name: (kind | None, Field(None, description=about))
    for name, kind, about in [
        ("source", str, "A Parquet file, folder or glob, a CSV file, or a URL."),
        ("codes", str, "A long table of sparse codes, with `id`, `code` and perhaps `value`."),
        ("impute", ImputeSection, "The arguments of `impute`, to fill in missing covariates."),
        ("build", BuildSection, "In place of `source`, the arguments of `build_cohort`."),
    ]
}
CohortSection: Any = create_model("Cohort", __base__=_Source, **_COHORT)


class Tls(Section):
    """The PEM files of a cluster that requires TLS."""

    ca: str
    """The certificate of the authority that signed the cluster's."""
    cert: str
    """This client's certificate."""
    key: str | None = None
    """Its private key, unless `cert` holds that too."""


class Dask(Bounded):
    """A cluster that the run starts on this machine, or one that is already running."""

    workers: Annotated[Count, Field(ge=0)] | None = None
    """Worker processes to start; 0 for threads in the run's own process. With `scheduler`, how
    many workers to wait for."""
    threads: Annotated[Count, Field(ge=1)] | None = None
    """Threads of each worker that is started."""
    memory_limit: Annotated[str | int, AfterValidator(_size)] | None = None
    """Memory of each worker that is started, such as 4GB."""
    scratch: str | None = None
    """Where those workers spill rows. The default is the system's temporary folder."""
    dashboard: Annotated[Count, Field(ge=1, le=65_535)] | None = None
    """A port on which to show Dask's dashboard for those workers, to this machine alone."""
    scheduler: str | None = None
    """The address of a running scheduler, such as tls://head:8786."""
    tls: Tls | None = None
    timeout: Annotated[Number, Field(gt=0, le=30 * _DAY)] = 30
    """Seconds to wait for that scheduler, and then for its workers."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.scheduler and (self.workers or 0) > _MOST_STARTED_WORKERS:
            raise ValueError(
                f"can start at most {_MOST_STARTED_WORKERS} `workers`. For more, give a `scheduler`"
            )
        if self.dashboard and (self.scheduler or self.workers == 0):
            raise ValueError("has a `dashboard` only for workers that the run starts")
        return self


class Schedule(Section):
    """When `riskset serve` refits."""

    cron: str | None = None
    """Five fields: minute, hour, day of the month, month, day of the week."""
    interval: Annotated[Number, Field(ge=1, le=3_660 * _DAY)] | None = None
    """Seconds between refits, in place of `cron`."""
    timezone: str = "UTC"
    """Such as Europe/Oslo."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.cron is None) == (self.interval is None):
            raise ValueError("needs either `cron` or `interval`")
        if self.timezone not in available_timezones():
            raise ValueError("has an unknown `timezone`. Write it like Europe/Oslo")
        if self.cron is not None:
            check_cron(self.cron, self.timezone)
        return self


class Validation(Bounded):
    """Rows to score on that the scored analyses have not seen."""

    share: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """Hold out this share of the patients, and fit the analyses again on the rest."""
    seed: Seed = 0
    """Of that split."""
    cohort: dict[str, Any] | None = None
    """Another cohort: its `source`, and the keys in which it differs from `cohort`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.share is None) == (self.cohort is None):
            raise ValueError("needs either `share` or `cohort`")
        if self.cohort is not None and not {"source", "build"} & set(self.cohort):
            raise ValueError("needs a `source` or a `build` in its `cohort`")
        return self


class Settings(Bounded):
    """A riskset config. Paths are relative to the file."""

    cohort: CohortSection
    store: str
    """The folder or URL that holds this config's runs."""
    times: Times | None = None
    """The horizons of predictions and scores, in the cohort's unit of time."""
    profiles: Profiles | None = None
    """Whom to predict for: a list of covariates, a file, or `cohort` for every patient."""
    analyses: Annotated[dict[Any, Any], AfterValidator(_short_names)] = Field(min_length=1)
    """The models to fit, by name."""
    dask: Dask = Dask()
    schedule: Schedule | None = None
    keep: Annotated[Count, Field(ge=1)] | None = None
    """How many complete runs to keep. The default is all."""


def _sound_limits(limits: dict[str, Any]) -> dict[str, Any]:
    for name, limit in limits.items():
        if name in SHIFTS:
            if not (is_number(limit) and limit > 0):
                raise ValueError(f"needs a positive number for `{name}`")
        elif name not in VARIABLES:
            raise ValueError(f"names no result `{name}`.{nearest(name, [*SHIFTS, *VARIABLES])}")
        else:
            ends = [end for end in limit if end is not None] if isinstance(limit, list) else []
            if not ends or len(limit) != 2 or ends != sorted(ends):
                raise ValueError(f"needs [lowest, highest] for `{name}`, of which one may be null")
    return limits


_Finite = Annotated[Number, Field(allow_inf_nan=False)]
Limits = Annotated[dict[str, _Finite | list[_Finite | None]], AfterValidator(_sound_limits)]
Judged = str | list[str] | dict[str, str | list[str]]


class AnalysisSection(Bounded):
    """The keys that every analysis has, beside its model's arguments."""

    times: Times | None = None
    """In place of the config's `times`."""
    limits: Limits | None = None
    """What holds a run back for review: [lowest, highest] for a result, or the largest
    `coef_shift` or `coef_shift_se` since the latest run."""


class PredictingSection(AnalysisSection):
    """An analysis whose fit gives risks."""

    profiles: Profiles | None = None
    """In place of the config's `profiles`."""


class JudgingSection(AnalysisSection):
    """An analysis that takes the fits of others."""

    validation: Validation | None = None
    run: str | None = None
    """Take those fits from a stored run: `previous` for the latest, or a run's name."""


_JUDGED = {
    "risk": "Other analyses of this config, or columns of risks. A mapping gives them labels, and "
    "a list under a label is one model's columns, one for each time.",
    "fit": "Another analysis of this config. To compare several, give a list or a mapping.",
}


@cache
def predict_section(model: str) -> Any:
    """The keys under `predict` for `model`."""
    methods = predict_methods(fit_class(model))
    chosen = {name: argument_fields(each)[name] for each in methods for name in keywords(each)}
    about = "A long table of the profiles' sparse codes."
    chosen["codes"] = str | None, Field(None, description=about)
    return create_model(f"{model}_predict", __base__=Bounded, **chosen)


@cache
def standardize_section(model: str) -> Any:
    """The keys under `standardize` for `model`; None if its fits cannot be standardised."""
    if method := getattr(fit_class(model), "standardize", None):
        fields = argument_fields(method, skip=("self", "times"))
        return create_model(f"{model}_standardize", __base__=Bounded, **fields)
    return None


@cache
def analysis_section(model: str) -> Any:
    """The keys of an analysis with `model`."""
    function = model_function(model)
    traits, judged = specification_of(model).traits, specification_of(model).judged
    base: Any = (*[JudgingSection] * bool(judged), *[PredictingSection] * traits.predicts)
    fields = argument_fields(function, skip={"cohort", "times", "profiles", str(judged)})
    if judged:
        fields = {
            judged: (Judged if traits.scores else str, Field(description=_JUDGED[judged]))
        } | fields
    if traits.predicts:
        about = "The arguments of `predict`, or false for no predictions."
        fields["predict"] = predict_section(model) | bool, Field(True, description=about)
    if section := standardize_section(model):
        # A path has a flag of the same name, which scales its columns.
        about = "The arguments of `standardize`, for risks averaged over the cohort."
        kind, field = fields.get("standardize", (None, Field(None, description=about)))
        fields["standardize"] = section | kind, field
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    fields["model"] = Literal[model], ...
    return create_model(model, __base__=base or AnalysisSection, __doc__=summary, **fields)


def json_schema() -> str:
    """The JSON Schema of a config, with every model."""
    either = reduce(operator.or_, map(analysis_section, MODELS))
    analysis: Any = Annotated[either, Field(discriminator="model")]
    analyses = dict[str, analysis], Settings.model_fields["analyses"]
    whole = create_model("riskset", __base__=Settings, __doc__=Settings.__doc__, analyses=analyses)
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | whole.model_json_schema(), indent=1) + "\n"
