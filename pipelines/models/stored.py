"""Stored results as fits of their models."""

import json
import os

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.cohort.copies import as_recorded
from riskset.pipelines.errors import StoreError, listing, nearest, warn
from riskset.pipelines.models import MODELS, fit_class, specification_of
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.pooled import fit_of
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.runs import open_run


def load_fit(
    store: str | os.PathLike[str],
    analysis: str | None = None,
    run: str | None = None,
    *,
    cohort: Cohort | None = None,
) -> Fit:
    """A fit from a stored run, or from the folder that `fit.save` wrote.

    Args:
        store: A store, or a saved fit.
        analysis: Its name in the config. It may be left out when there is only one.
        run: The run's name. The default is the latest.
        cohort: The cohort that was fitted, for whatever needs its rows, such as the standard
            errors of Cox and Fine-Gray risks.
    """
    root = Location(store)
    tree = groups.read_tree(root) if (root / ".zgroup").exists() else open_run(store, run)
    node = tree if "fit_layout" in tree.attrs else _analysis(tree, analysis)
    group = node.to_dataset()
    fitted_on = group.attrs.get("cohort_fingerprint")
    if cohort is not None and fitted_on and cohort.fingerprint() != fitted_on:
        warn(
            "`cohort` is not the input that this model was fitted on, or that input has changed. "
            "Results that need the rows are right only if they are the same rows."
        )
    fit = rebuild(group, cohort)
    if "options" not in fit.dataset.attrs and "config" in tree.attrs:
        # Version 0.1 recorded options only in the run's config. A score's name other analyses.
        settings = json.loads(tree.attrs["config"])["analyses"][node.name]
        if not (specification := specification_of(fit.model)).traits.scores:
            fit.dataset.attrs["options"] = specification.record(settings)
    return fit


def rebuild(group: xr.Dataset, cohort: Cohort | None = None) -> Fit:
    """The fit that an analysis's group holds, or whose own dataset `group` is."""
    model = group.attrs["model"]
    if model not in MODELS:
        raise StoreError(f"This riskset does not have the model {model!r}. Upgrade riskset.")
    dataset = groups.fit_dataset(group) if "fit_layout" in group.attrs else group
    if (
        cohort is not None
        and "imputations" not in dataset.attrs
        and specification_of(model).pools(cohort)
    ):
        cohort = as_recorded(cohort)
    return fit_of(fit_class(model), dataset, cohort)


def _analysis(tree: xr.DataTree, name: str | None) -> xr.DataTree:
    known = list(tree.children)
    if name is None and len(known) == 1:
        return tree.children[known[0]]
    if name not in known:
        problem = "Name an analysis." if name is None else f"The run has no analysis {name!r}."
        raise StoreError(f"{problem} It has {listing(known)}.{nearest(name, known)}")
    return tree.children[name]
