"""A path on a local disk or in an object store, with the few operations that a store needs."""

import os
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from riskset.pipelines.errors import StoreError

# Other processes write here too, so a remembered listing would lie.
_FRESH = {"use_listings_cache": False}


class Location:
    """A file or a folder, which need not exist."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        try:
            self.fs, self.path = fsspec.url_to_fs(os.fspath(url), **_FRESH)
        except (ImportError, ValueError) as error:
            raise StoreError(
                f"Cannot reach a store on {os.fspath(url).partition(':')[0]}: {error}. "
                "For S3, run `pip install 'riskset[s3]'`."
            ) from None
        self.is_local = isinstance(self.fs, LocalFileSystem)
        self.url: str = self.path if self.is_local else os.fspath(url).rstrip("/")
        self.path = self.path.rstrip("/") or "/"
        self.name: str = self.path.rpartition("/")[2]

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    def exists(self) -> bool:
        """Whether anything is here. A failure to look raises, where fsspec would answer no."""
        try:
            self.fs.info(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def children(self) -> list["Location"]:
        """What this folder holds, by name; nothing if it is absent."""
        try:
            paths = self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        names = {path.rstrip("/").rpartition("/")[2] for path in paths if path != self.path}
        return [self / name for name in sorted(names)]

    def files(self) -> list[str]:
        """The path from this folder to each file under it."""
        return [file.removeprefix(f"{self.path}/") for file in self.fs.find(self.path)]

    def read(self) -> bytes | None:
        """The file's content, or None if it is absent."""
        try:
            return self.fs.cat_file(self.path)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        """Replace the file in one step: a reader, or a crash, sees the old content or the new."""
        if not self.is_local:
            self.fs.pipe_file(self.path, content)
            return
        target = Path(self.path)
        partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
        try:
            partial.write_bytes(content)
            _flush(partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
        _flush(target.parent)

    def write_all(self, files: dict[str, bytes]) -> None:
        """Write many new files under this folder, in no set order."""
        paths = {f"{self.path}/{name}": content for name, content in files.items()}
        for folder in {Path(path).parent for path in paths} if self.is_local else ():
            folder.mkdir(parents=True, exist_ok=True)
        self.fs.pipe(paths)

    def make_private(self) -> list[Path]:
        """Make this folder and its missing parents, and return those made, innermost first.

        Only the owner may enter, unless the parent has the set-group-ID bit, which is how a team
        marks a shared folder.
        """
        if not self.is_local:
            return []
        folder = Path(self.path)
        missing = [each for each in (folder, *folder.parents) if not each.exists()]
        for each in reversed(missing):
            shared = each.parent.stat().st_mode & stat.S_ISGID
            each.mkdir(mode=0o770 if shared else 0o700, exist_ok=True)
        return missing

    def copy_to(self, target: "Location") -> None:
        """Copy this folder. Stored files are never rewritten in place, so hard links will do."""
        names = self.files()
        files, copies = ([f"{each.path}/{name}" for name in names] for each in (self, target))
        if self.is_local:
            for file, copy in zip(files, copies, strict=True):
                _link(Path(file), Path(copy))
        elif files:
            self.fs.copy(files, copies)

    def move_to(self, target: "Location") -> None:
        """Rename this folder. On an object store, that is a copy."""
        if self.is_local:
            Path(self.path).rename(target.path)
        else:
            self.copy_to(target)
            self.remove()

    def flush(self) -> None:
        """Put this folder on the disk, so that a power cut cannot undo what is called whole."""
        if self.is_local:
            for path in [*Path(self.path).rglob("*"), Path(self.path)]:
                _flush(path)

    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        with suppress(FileNotFoundError):
            self.fs.rm(self.path, recursive=True)
        # S3 answers a refused deletion with success and a list of errors, which s3fs ignores.
        if not self.is_local and (left := self.files()):
            raise StoreError(
                f"The store refused to delete {len(left):,} of the files at {self}. "
                "Check your permission to delete, and any lock or retention rule."
            )

    def free_bytes(self) -> int | None:
        """The room left on the disk; None for an object store."""
        if not self.is_local:
            return None
        folder = Path(self.path)
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free

    def zarr(self) -> Any:
        """This folder as a Zarr store."""
        from zarr.storage import FsspecStore, LocalStore

        return LocalStore(self.path) if self.is_local else FsspecStore.from_url(self.url, _FRESH)


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:
        Location(target).write(source.read_bytes())


def _flush(path: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
