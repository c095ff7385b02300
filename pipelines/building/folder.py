"""A built cohort on disk: its rows, its sparse codes, and the record of how it was made."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.files import files_fingerprint, list_files, redacted

# Readers of Parquet pass over names that start with an underscore.
CODES_FOLDER, _RECORD = "_codes", "_build.json"


class BuiltFolder:
    """The folder or URL `out`. It is replaced whole, and only if a build wrote it."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        import fsspec

        if not isinstance(out, str | os.PathLike):
            raise OptionError("`out` must be the path or URL of a folder.")
        url = os.fspath(out).rstrip("/")
        self.system, self.path = fsspec.core.url_to_fs(url)
        self.is_local = "file" in self.system.protocol
        self.url = self.path if self.is_local else url

    def _stored(self) -> dict[str, Any] | None:
        self.system.invalidate_cache()
        with suppress(OSError, ValueError):
            return json.loads(self.system.cat_file(f"{self.path}/{_RECORD}"))
        return None

    def _digest(self, has_codes: bool) -> str:
        folders = [self.url, *[f"{self.url}/{CODES_FOLDER}"] * has_codes]
        return files_fingerprint([file for each in folders for file in list_files(each)])

    def record(self) -> dict[str, Any] | None:
        """The record of the build that is here, unless its files have changed since."""
        record = self._stored()
        with suppress(DataError):
            if record and record.get("files") == self._digest(record["has_codes"]):
                return record
        return None

    def check_holds(self, key: str) -> None:
        """Refuse to go on with a cohort that another build has replaced."""
        if (self._stored() or {}).get("key") != key:
            raise DataError(
                f"{redacted(self.url)} no longer holds this cohort, since another build has used "
                "it. Build the cohort again, and give each its own `out`."
            )

    def check_free(self) -> None:
        """Refuse a folder that holds anything but a built cohort."""
        with self._worded():
            found = self.system.find(self.path) if self.system.exists(self.path) else []
        names = [name[len(self.path) + 1 :].removeprefix(f"{CODES_FOLDER}/") for name in found]
        others = [name for name in names if not name.startswith(("part-", _RECORD, "."))]
        if names and (others or self._stored() is None):
            raise OptionError(
                f"{redacted(self.url)} has files that no build wrote. Name a new folder as `out`."
            )

    @contextmanager
    def beside(self) -> Iterator["BuiltFolder"]:
        """A private folder beside this one, which is removed afterwards."""
        other = BuiltFolder(f"{self.url}.{uuid.uuid4().hex[:8]}.partial")
        try:
            with self._worded():
                self.system.makedirs(other.path, exist_ok=True)
                if self.is_local:
                    self.system.chmod(other.path, 0o700)
            yield other
        finally:
            with suppress(OSError):
                self.system.rm(other.path, recursive=True)

    def take_over(self, staged: "BuiltFolder", record: dict[str, Any]) -> None:
        """Put the files of `staged` in place of those here, and then their `record`."""
        with self._worded():
            self.system.pipe_file(f"{staged.path}/{_RECORD}", b"{}")
            if self.system.exists(self.path):
                self.system.rm(self.path, recursive=True)
            self.system.mv(staged.path, self.path, recursive=True)
            record = record | {"files": self._digest(record["has_codes"])}
            self.system.pipe_file(f"{self.path}/{_RECORD}", json.dumps(record, indent=1).encode())

    @contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OptionError(
                f"{redacted(self.url)} cannot be written ({type(error).__name__}). Check the path, "
                "your access to it and its free space."
            ) from None
