"""Private scratch folders. Spilled blocks are patient rows, so none may be left behind."""

import os
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from riskset.pipelines.errors import OptionError
from riskset.pipelines.results.store.records import is_running


@contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    """A folder that only this user can enter, removed at exit, or after a kill by the next run."""
    prefix = f"riskset-{socket.gethostname()}-"
    try:
        if parent:
            Path(parent).mkdir(mode=0o700, parents=True, exist_ok=True)
        owner = f"{os.getpid()}.{time.time():.0f}."
        folder = Path(tempfile.mkdtemp(prefix=prefix + owner, dir=parent))
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise OptionError(f"Cannot write to the scratch folder: {error}.") from None
    try:
        for left in folder.parent.glob(f"{prefix}*.*.*"):
            pid, since = left.name.removeprefix(prefix).split(".")[:2]
            if (pid + since).isdigit() and not is_running(int(pid), since=int(since)):
                shutil.rmtree(left, ignore_errors=True)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
