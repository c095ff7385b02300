"""A config file as checked settings, with every fault reported at once and by line."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from riskset.flows.config import schema
from riskset.flows.config.cohorts import cohort_keys, source_paths
from riskset.flows.config.document import Document
from riskset.pipelines.building.build import COHORT_OPTIONS
from riskset.pipelines.cohort.events import CENSORED
from riskset.pipelines.errors import OptionError, listing, nearest
from riskset.pipelines.models import MODELS, specification_of
from riskset.pipelines.models.specification import Specification

EVERY_PATIENT = "cohort"
PREVIOUS = "previous"


class Overrides(NamedTuple):
    """What the command line sets in place of the config. Paths are relative to the caller."""

    cohort: str | None = None
    store: str | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Analysis:
    """One analysis, with the config's and the model's defaults filled in."""

    name: str
    model: str
    arguments: dict[str, Any]
    times: list[float] | None
    profiles: Any = None
    predict: dict[str, Any] | None = None
    standardize: dict[str, Any] | None = None
    risk: dict[str, str | list[str]] | None = None
    validation: dict[str, Any] | None = None
    run: str | None = None
    limits: dict[str, Any] | None = None

    @property
    def specification(self) -> Specification:
        """The model's."""
        return specification_of(self.model)

    @property
    def options(self) -> dict[str, Any]:
        """The model's arguments, with the config's `times` if it takes those."""
        times = {"times": self.times} if "times" in self.specification.options else {}
        return self.arguments | times

    @property
    def rank(self) -> int:
        """0 for a model of the cohort, 1 for one that builds on such a fit, and 2 for a score."""
        return (self.risk is not None) + self.specification.traits.scores

    def judging(self, risks: dict[str, Any]) -> dict[str, Any]:
        """The model's argument that takes `risks`, which has the labels of `risk`."""
        return {
            str(self.specification.judged): risks if self.rank == 2 else next(iter(risks.values()))
        }

    @property
    def scored(self) -> list[str]:
        """Every analysis or column that `risk` names."""
        risks = (self.risk or {}).values()
        return [name for risk in risks for name in ([risk] if isinstance(risk, str) else risk)]


@dataclass(frozen=True)
class Config:
    """A checked config, with absolute paths. Scores come after the analyses that they judge."""

    path: Path
    cohort: dict[str, Any]
    store: str
    analyses: dict[str, Analysis]
    dask: schema.Dask
    schedule: schema.Schedule | None
    keep: int | None

    def resolved(self) -> dict[str, Any]:
        """The settings that decide the results, as a run stores them."""
        analyses = {
            name: {"model": each.model, **each.arguments}
            | {
                key: value
                for key, value in vars(each).items()
                if key not in ("name", "model", "arguments") and value is not None
            }
            for name, each in self.analyses.items()
        }
        return {"cohort": self.cohort, "store": self.store, "analyses": analyses}


def load_config(path: str | Path, overrides: Overrides | None = None) -> Config:
    """Read and check the config at `path`. Only the models that it uses are imported."""
    return _Reader(Document(Path(path).expanduser().absolute())).load(overrides or Overrides())


def resolve(path: str, base: Path) -> str:
    """`path` as seen from the folder `base`. A URL stays as it is, and must hold no secret."""
    if "://" not in path:
        return _normal(base / Path(path).expanduser())
    for url in map(urlsplit, path.split("::")):
        if re.search(":.*@", url.netloc) or (url.query and url.scheme.startswith("http")):
            raise OptionError(
                "A URL must not hold credentials or a query, because runs store their config. "
                "Put credentials in the environment."
            )
    return path


def _normal(path: Path) -> str:
    # `..` means the folder above the real one, but a link that the path ends in may be moved later.
    if ".." not in path.parts:
        return str(path)
    last = len(path.parts) - path.parts[::-1].index("..")
    return str(Path(*path.parts[:last]).resolve().joinpath(*path.parts[last:]))


class _Reader:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.base = document.path.parent
        self.faults: list[str] = []

    def load(self, overrides: Overrides) -> Config:
        values = self._overridden(overrides)
        settings = self._checked(schema.Settings, values)
        given = values.get("analyses")
        sections = {
            str(name): self._section(str(name), keys)
            for name, keys in (given.items() if isinstance(given, dict) else ())
        }
        self._stop_on_faults()
        store = resolve(settings.store, self.base)
        cohort = self._cohort(settings.cohort, f"{store.rstrip('/')}-cohort")
        analyses = [self._analysis(name, section, settings) for name, section in sections.items()]
        self._check_names(analyses)
        folders = [
            *source_paths(cohort),
            *[cohort.get("build", {}).get("out")] * ("build" in cohort),
        ]
        if any(f"{store}/".startswith(f"{folder.rstrip('/')}/") for folder in folders):
            self._fault(("store",), "is inside the cohort's folder, where it would be read as data")
        self._stop_on_faults()
        return Config(
            self.document.path,
            cohort,
            store,
            {each.name: each for each in sorted(analyses, key=lambda a: a.rank)},
            self._dask(settings.dask),
            settings.schedule,
            settings.keep,
        )

    def _overridden(self, overrides: Overrides) -> dict[str, Any]:
        values = dict(self.document.values)
        if overrides.store:
            values["store"] = resolve(overrides.store, Path.cwd())
        source = overrides.cohort and resolve(overrides.cohort, Path.cwd())
        if (
            source
            and isinstance(own := values.get("cohort"), dict)
            and isinstance(own.get("build"), dict)
        ):
            values["cohort"], source = own | {"build": own["build"] | {"source": source}}, None
        nested = {("cohort", "source"): source, ("dask", "scheduler"): overrides.scheduler}
        for (section, key), value in nested.items():
            if value and isinstance(keys := values.get(section) or {}, dict):
                values[section] = {**keys, key: value}
        return values

    def _section(self, name: str, keys: Any) -> Any:
        where = ("analyses", name)
        if not re.fullmatch(schema.NAME_PATTERN, name):
            self._fault(where, "needs a name of letters, digits, `_`, `-` and `.` only")
        if not isinstance(keys, dict) or "model" not in keys:
            self._fault(where, f"needs a `model`: one of {listing(MODELS)}")
        elif not isinstance(model := keys["model"], str) or model not in MODELS:
            hint = nearest(model, MODELS) or f" The models are {listing(MODELS)}."
            self._fault((*where, "model"), f"cannot be {model!r}.{hint}")
        else:
            return self._checked(schema.analysis_section(model), keys, where)
        return None

    def _cohort(self, section: BaseModel, out: str) -> dict[str, Any]:
        return cohort_keys(section, partial(resolve, base=self.base), out)

    def _analysis(self, name: str, section: Any, settings: schema.Settings) -> Analysis:
        where, keys = ("analyses", name), dict(section)
        model, times = keys.pop("model"), keys.pop("times") or settings.times
        specification = specification_of(model)
        for key in specification.files:
            if isinstance(keys.get(key), str):
                keys[key] = resolve(keys[key], self.base)
        extras: dict[str, Any] = {}
        if isinstance(keys.get("standardize"), BaseModel):
            extras["standardize"] = dict(keys.pop("standardize"))
        if judged := specification.judged:
            extras |= self._scoring(where, keys.pop(judged), keys.pop("validation"), settings)
            extras["run"] = keys.pop("run")
        if specification.traits.predicts:
            own = "profiles" in section.model_fields_set
            profiles = keys["profiles"] if own else settings.profiles
            if isinstance(profiles, str) and profiles != EVERY_PATIENT:
                profiles = resolve(profiles, self.base)
            if predict := keys.pop("predict"):
                options = schema.predict_section(model)() if predict is True else predict
                if times or profiles is not None or predict is not True:
                    options = dict(options)
                    options["codes"] = options["codes"] and resolve(options["codes"], self.base)
                    extras |= {"profiles": profiles, "predict": options}
        if (extras or specification.traits.effects) and not times:
            self._fault(where, "needs `times`, here or at the top of the config")
        known = specification.options
        arguments = {key: value for key, value in keys.items() if key in known}
        return Analysis(name, model, arguments, times, limits=keys["limits"], **extras)

    def _scoring(
        self, where: tuple[str, ...], risk: Any, validation: Any, settings: schema.Settings
    ) -> dict[str, Any]:
        names = [risk] if isinstance(risk, str) else risk
        labelled = risk if isinstance(risk, dict) else {name: name for name in names}
        if validation is None:
            return {"risk": labelled}
        if validation.cohort is None:
            return {"risk": labelled, "validation": validation.model_dump(exclude={"cohort"})}
        shared = dict(settings.cohort)
        if "build" in validation.cohort:
            shared = {name: shared[name] for name in COHORT_OPTIONS}
        elif settings.cohort.build:
            shared |= {"censored": CENSORED, "id": "id"}
        merged = shared | {"source": None, "build": None, "codes": None} | validation.cohort
        out = f"{resolve(settings.store, self.base).rstrip('/')}-cohort-{where[1]}"
        other = self._checked(schema.CohortSection, merged, (*where, "validation", "cohort"))
        return {"risk": labelled, "validation": {"cohort": other and self._cohort(other, out)}}

    def _check_names(self, analyses: Sequence[Analysis]) -> None:
        ranks = {each.name: each.rank for each in analyses}
        effects, seen = (
            {
                each.name
                for each in analyses
                if each.specification.traits.effects or each.specification.traits.describes
            },
            set(),
        )
        for each in analyses:
            where = ("analyses", each.name)
            if each.name.casefold() in seen:
                self._fault(where, "differs from another name only in case. Rename one")
            seen.add(each.name.casefold())
            if effects & set(each.scored):
                self._fault(
                    where, "names a treatment effect or a description, which predicts no risks"
                )
            elif each.risk is not None:
                self._check_judged(each, [ranks.get(name) for name in each.scored])

    def _check_judged(self, analysis: Analysis, ranks: list[int | None]) -> None:
        """`ranks` are those of the analyses that it names, with None for any other name."""
        where, key = ("analyses", analysis.name), analysis.specification.judged
        refitted = "share" in (analysis.validation or {})
        if not ranks or 2 in ranks:
            self._fault(
                (*where, key), f"must name models{' or columns' * (key == 'risk')}, and no score"
            )
        elif key == "fit" and None in ranks and analysis.run in (None, PREVIOUS):
            self._fault((*where, key), "must name analyses of this config")
        elif 1 in ranks and (refitted or key == "fit"):
            self._fault((*where, key), "names a recalibration, which cannot be fitted again")
        if refitted and analysis.run:
            self._fault((*where, "run"), "gives a stored fit, so there is no `share` to hold out")

    def _dask(self, dask: schema.Dask) -> schema.Dask:
        paths: dict[str, Any] = {"scratch": dask.scratch and resolve(dask.scratch, self.base)}
        if dask.tls:
            files = {key: resolve(file, self.base) for key, file in dask.tls if file}
            paths["tls"] = schema.Tls(**files)
        return dask.model_copy(update=paths)

    def _checked(self, section: Any, values: Any, where: tuple[Any, ...] = ()) -> Any:
        try:
            return section.model_validate(values)
        except ValidationError as error:
            for keys, problem in _problems(error, section, values).items():
                self._fault((*where, *keys), problem)
            return None

    def _fault(self, keys: Sequence[Any], problem: str) -> None:
        name = ".".join(str(key) for key in keys if not isinstance(key, int))
        end = "" if problem.endswith((".", "?")) else "."
        self.faults.append(f"{self.document.locate(keys)}: `{name}` {problem}{end}")

    def _stop_on_faults(self) -> None:
        if self.faults:
            raise OptionError("\n".join(self.faults))


def _problems(error: ValidationError, section: Any, values: Any) -> dict[tuple[Any, ...], str]:
    """One sentence for each place. Pydantic gives one for each type that a union could have had."""
    found: dict[tuple[Any, ...], list[str]] = {}
    for each in error.errors():
        keys = tuple(_in_values(each["loc"], values))
        if each["type"] == "missing":
            keys, problem = (*keys, each["loc"][-1]), "is missing"
        elif each["type"] == "extra_forbidden":
            known = _known_keys(section, keys[:-1])
            hint = nearest(keys[-1], known) or f" The keys here are {listing(known, 30)}."
            problem = f"is not a key.{hint}"
        elif each["type"] in ("model_type", "dict_type"):
            problem = "should be a mapping of keys to values"
        else:
            problem = re.sub(r"^(Input|List|Dictionary|Value error,) ", "", each["msg"])
            problem = re.sub(r"valid |, unable to .*| after validation.*", "", problem)
            problem = problem.replace("a integer", "a whole number")
        found.setdefault(keys, []).append(problem)
    return {
        keys: " or ".join(dict.fromkeys(problems)).replace(" or should be", " or")
        for keys, problems in found.items()
        if not any(other[: len(keys)] == keys != other for other in found)
    }


def _in_values(place: Sequence[Any], values: Any) -> Iterator[Any]:
    """The steps of `place` that are the user's keys, without the names of a union's members."""
    for key in place:
        in_list = isinstance(values, list) and isinstance(key, int)
        if in_list or (isinstance(values, Mapping) and key in values):
            values = values[key]
            yield key


def _known_keys(section: Any, keys: Sequence[Any]) -> list[str]:
    for key in keys:
        kind = section.model_fields[key].annotation
        section = next(each for each in (kind, *get_args(kind)) if hasattr(each, "model_fields"))
    return list(section.model_fields)
