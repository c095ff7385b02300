"""A config's cohort, which may have to be built before it can be read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from riskset.pipelines.building.build import Build, built_cohort
from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.imputation.impute import to_be_imputed


def open_cohort(keys: Mapping[str, Any]) -> Cohort:
    """The cohort of a config's section. One that is built is taken as it is on disk."""
    options = dict(keys)
    build, _ = options.pop("build", None), options.pop("impute", None)
    return _as_asked(built_cohort(build["out"], **options) if build else Cohort(**options), keys)


def _as_asked(cohort: Cohort, keys: Mapping[str, Any]) -> Cohort:
    return to_be_imputed(cohort, **keys["impute"]) if "impute" in keys else cohort


class CohortInput:
    """The cohort of the section with these `keys`."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self.keys, options = keys, dict(keys)
        rules, _ = options.pop("build", None), options.pop("impute", None)
        self.build = Build(**rules, **options) if rules else None

    @cached_property
    def cohort(self) -> Cohort:
        """The cohort. If it has a `build`, that must have run."""
        return open_cohort(self.keys)

    @contextmanager
    def previewed(self) -> Iterator[None]:
        """Let `cohort` be read, and leave its folder as it is."""
        if self.build is None or self.build.is_current():
            yield
            return
        with self.build.apart() as built:
            self.cohort = _as_asked(built, self.keys)
            yield
