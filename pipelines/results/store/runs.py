"""Opening stored runs, and saving and loading fits."""

import os
import uuid
from typing import TYPE_CHECKING

import xarray as xr

from riskset.pipelines.errors import StoreError, listing, nearest, warn
from riskset.pipelines.models import MODELS, fit_class
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import RESULTS, latest, read_record, records

if TYPE_CHECKING:
    from riskset.pipelines.cohort.cohort import Cohort
    from riskset.pipelines.results.fit import Fit


def open_run(store: str | os.PathLike[str], run: str | None = None) -> xr.DataTree:
    """A complete run, with a group for each analysis. Values are read when they are used.

    Args:
        store: The folder or URL that `riskset run` wrote to.
        run: The run's name, as `riskset show` lists it. The default is the latest.
    """
    root = Location(store)
    name = latest(root) if run in (None, "latest") else run
    if name is None:
        hint = " It is a single run: give its parent folder." if read_record(root) else ""
        raise StoreError(f"{root} holds no complete run.{hint}")
    record = read_record(root / name)
    if record is None:
        known = [each.name for each in reversed(records(root)) if each.state == "complete"]
        raise StoreError(f"{root} has no run {name!r}. Its runs are: {listing(known, 5)}.")
    if record.state != "complete":
        raise StoreError(f"Run {name!r} is not complete. Run its config again to finish it.")
    return groups.read_tree(root / name / RESULTS)


def load_fit(
    store: str | os.PathLike[str],
    analysis: str | None = None,
    run: str | None = None,
    *,
    cohort: "Cohort | None" = None,
) -> "Fit":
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
    group = (tree if "fit_layout" in tree.attrs else _analysis(tree, analysis)).to_dataset()
    fitted_on = group.attrs.get("cohort_fingerprint")
    if cohort is not None and fitted_on and cohort.fingerprint() != fitted_on:
        warn(
            "`cohort` is not the input that this model was fitted on, or that input has changed. "
            "Results that need the rows are right only if they are the same rows."
        )
    return rebuild(group, cohort)


def rebuild(group: xr.Dataset, cohort: "Cohort | None" = None) -> "Fit":
    """The fit that an analysis's group holds."""
    model = group.attrs["model"]
    if model not in MODELS:
        raise StoreError(f"This riskset does not have the model {model!r}. Upgrade riskset.")
    return fit_class(model)(groups.fit_dataset(group), cohort)


def save_fit(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write `fit` to the folder `path`, in place of a fit that was saved there before."""
    target = Location(path)
    taken = target.children() or target.fs.isfile(target.path)
    if taken and b'"saved_fit"' not in ((target / ".zattrs").read() or b""):
        raise StoreError(f"{target} exists and is not a saved fit. Choose another path.")
    origin = {} if fit.cohort is None else {"cohort_fingerprint": fit.cohort.fingerprint()}
    group = groups.join(
        fit.dataset, None, format_version=groups.FORMAT_VERSION, saved_fit=True, **origin
    )
    # The old fit stays until the new one is whole.
    staged = Location(f"{target}.{uuid.uuid4().hex[:8]}.partial")
    try:
        staged.make_private()
        groups.write_group(group, staged)
        staged.flush()
        target.remove()
        staged.move_to(target)
    except (PermissionError, NotADirectoryError) as error:
        raise StoreError(f"Cannot write to {target}: {error.strerror or error}.") from None
    finally:
        staged.remove()


def _analysis(tree: xr.DataTree, name: str | None) -> xr.DataTree:
    known = list(tree.children)
    if name is None and len(known) == 1:
        return tree.children[known[0]]
    if name not in known:
        problem = "Name an analysis." if name is None else f"The run has no analysis {name!r}."
        raise StoreError(f"{problem} It has {listing(known)}.{nearest(name, known)}")
    return tree.children[name]
