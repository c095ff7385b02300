"""Writing a cohort of any size as a folder of Parquet files."""

import os
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from riskset.pipelines.errors import OptionError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.progress import report
from riskset.pipelines.readers.files import redacted


def write_folder(
    out: str | os.PathLike[str],
    parts: Parts[Any],
    make: Callable[[Any], pa.Table],
    *,
    stage: str,
    **options: Any,
) -> None:
    """Write `make(part)` for each part, where it is made, with pyarrow's writing `options`."""
    import fsspec

    try:
        system, folder = fsspec.core.url_to_fs(os.fspath(out))
        system.invalidate_cache()
        if system.exists(folder) and system.find(folder):
            raise OptionError(f"{redacted(out)} already has files. Name a new or empty folder.")
        system.makedirs(folder, exist_ok=True)
        paths = Parts(f"{folder}/part-{i:05}.parquet" for i in range(len(parts)))
        for done, _ in enumerate(parts.stream(_write_file, make, system, paths, options), 1):
            report(stage, done, len(parts))
    except (OSError, ImportError, ValueError) as error:
        raise OptionError(
            f"{redacted(out)} cannot be written ({type(error).__name__}). Check the path, your"
            " access to it and its free space."
        ) from None


def _write_file(part: Any, make: Any, system: Any, path: str, options: dict[str, Any]) -> None:
    import pyarrow.parquet as pq

    table = make(part)
    with system.open(path, "wb") as stream:
        pq.write_table(table, stream, write_page_checksum=True, **options)
