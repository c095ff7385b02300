"""Opening stored runs, and saving fits."""

import os
import uuid

import xarray as xr

from riskset.pipelines.cohort.cohort import Cohort
from riskset.pipelines.errors import StoreError, listing
from riskset.pipelines.results.store import groups
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import RESULTS, latest, read_record, records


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
        if any(each.held for each in records(root)):
            raise StoreError(f"The runs in {root} are held for review. Name one, or promote it.")
        raise StoreError(f"{root} holds no complete run.{hint}")
    record = read_record(root / name)
    if record is None:
        known = [each.name for each in reversed(records(root)) if each.state == "complete"]
        raise StoreError(f"{root} has no run {name!r}. Its runs are: {listing(known, 5)}.")
    if record.state != "complete":
        raise StoreError(f"Run {name!r} is not complete. Run its config again to finish it.")
    return groups.read_tree(root / name / RESULTS)


def save_fit(dataset: xr.Dataset, cohort: Cohort | None, path: str | os.PathLike[str]) -> None:
    """Write a fit to the folder `path`, in place of a fit that was saved there before."""
    target = Location(path)
    taken = target.children() or target.fs.isfile(target.path)
    if taken and b'"saved_fit"' not in ((target / ".zattrs").read() or b""):
        raise StoreError(f"{target} exists and is not a saved fit. Choose another path.")
    origin = {} if cohort is None else {"cohort_fingerprint": cohort.fingerprint()}
    group = groups.join(
        dataset, None, format_version=groups.FORMAT_VERSION, saved_fit=True, **origin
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
