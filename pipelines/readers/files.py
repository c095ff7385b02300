"""Finding and opening files, here or through fsspec, without ever showing a credential."""

import hashlib
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from riskset.pipelines.errors import DataError, OptionError, RisksetError
from riskset.pipelines.readers.lakehouse import Key, live_files
from riskset.pipelines.readers.limits import MOST_FILES

# What file systems call the things that change when a file is replaced.
_VERSIONS = ("mtime", "ETag", "etag", "LastModified", "last_modified", "generation")
_HTTP_DATE = "Last-Modified"
_WHOLE_BYTES = 2**26
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_SIDE_FILES = (".crc", ".md", ".json", ".yaml", ".yml", ".log", ".ini", ".db", "$folder$")


def redacted(location: str | os.PathLike[str]) -> str:
    """A path or URL without its user, password and query, any of which may be a credential."""
    text = os.fspath(location)
    if "://" not in text:
        return text
    text = re.sub(r"\?[^/]*=.*", "", text, flags=re.DOTALL)
    return re.sub(r"(?<=://)(?:[^/]*:.*|[^/]*)@", "", text, flags=re.DOTALL)


class File(NamedTuple):
    """A file as it was when it was listed. `keys` come from folders named key=value.

    `inode` also shows a replacement that kept the size and the time, but only to this machine.
    """

    system: Any
    path: str
    name: str
    size: int
    version: str
    inode: tuple[Any, Any]
    keys: tuple[Key, ...]

    def __repr__(self) -> str:
        return f"File({self.size} bytes)"

    def fault(self, problem: str) -> DataError:
        """An error about this file. Its name is private, since folders can be named by values."""
        return DataError(problem, f"The file is {self.name}.")

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Check that the file is still the one that was listed, and word the faults of readers."""
        try:
            yield
        except (RisksetError, MemoryError):
            self._verify()
            raise
        except Exception as error:
            # Readers quote cells and URLs, so only the kind of their error is passed on.
            self._verify()
            raise self.fault(
                f"A file cannot be read as {what} ({type(error).__name__}): it may be truncated,"
                " damaged or closed to you. Write it again, or move it out of the folder."
            ) from None
        self._verify()

    def open(self) -> IO[bytes]:
        """The file's bytes."""
        if self.path.startswith(("http:", "https:")) and self.size < _WHOLE_BYTES:
            return io.BytesIO(self.system.cat_file(self.path))  # Not every server gives ranges.
        return self.system.open(self.path, "rb")

    @property
    def is_local(self) -> bool:
        """Whether the operating system can open `path` itself."""
        return _is_local(self.system)

    @property
    def versioned(self) -> bool:
        """Whether `version` can be trusted to change with the content."""
        # HTTP's dates are whole seconds, so a file that is cheap to read is judged by its bytes.
        coarse = self.version.startswith(_HTTP_DATE) and self.size < _WHOLE_BYTES
        return bool(self.version) and not coarse

    def stamp(self) -> str:
        """The file's version, or failing that a digest of its bytes."""
        if self.versioned:
            return self.version
        digest = hashlib.sha256()
        with self.reading("data"), self.open() as stream:
            while block := stream.read(2**22):
                digest.update(block)
        return digest.hexdigest()

    def _verify(self) -> None:
        try:
            self.system.invalidate_cache(self.path)
            info = self.system.info(self.path)
        except FileNotFoundError:
            info = {"size": -1}
        except OSError as error:
            raise self.fault(
                f"A file can no longer be reached ({type(error).__name__}). Check the connection"
                " and the credentials."
            ) from None
        if (info.get("size") or 0, _version(info)) != (self.size, self.version):
            raise self.fault(
                "A file was replaced or removed while it was in use. Run again once it is written."
            ) from None


def _version(info: dict[str, Any]) -> str:
    # An object store's listing is finer in time than its look-up, so its tag alone counts.
    keys = ["ETag"] if info.get("ETag") else [key for key in _VERSIONS if info.get(key)]
    if not keys and info.get(_HTTP_DATE):
        return f"{_HTTP_DATE} {info[_HTTP_DATE]}"
    if "etag" in keys:  # Azure's driver has quoted it in a look-up, and not in a listing.
        info = info | {"etag": str(info["etag"]).strip('"')}
    values = [info[key] for key in keys or ["created"] if info.get(key)]
    return " ".join(str(v.timestamp() if isinstance(v, datetime) else v) for v in values)


def files_fingerprint(files: Sequence[File]) -> str:
    """A digest of the files' names, sizes and versions."""
    stamps = [(file.name, file.size, file.stamp()) for file in files]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def list_files(location: str | os.PathLike[str]) -> list[File]:
    """The data files at a path, a glob or a URL, in the order of their names."""
    import fsspec

    url, shown = os.fspath(location), redacted(location)
    try:
        system, path = fsspec.core.url_to_fs(url if "://" in url else str(Path(url).expanduser()))
        system.invalidate_cache()
        root, found, live = _find(system, path)
    except RisksetError:
        raise
    except ImportError:
        raise OptionError(
            f"Reading {shown} needs fsspec's driver for it. For S3, install riskset[s3]."
        ) from None
    except FileNotFoundError:
        raise DataError(f"There is no file or folder {shown}, or it has a broken link.") from None
    except Exception as error:
        raise DataError(
            f"{shown} cannot be listed ({type(error).__name__}). Check the address and the"
            " credentials."
        ) from None
    files = []
    for name in sorted(found if live is None else live, key=_natural):
        info, alone = found[name], name == root
        inside = PurePosixPath(redacted(name)).name if alone else name[len(root) :].lstrip("/")
        if alone or live or (info["type"] == "file" and info["size"] and not _is_side_file(inside)):
            size, inode = info.get("size") or 0, (info.get("ino"), info.get("created"))
            keys = live[name] if live else _hive_keys(inside)
            files.append(File(system, name, redacted(inside), size, _version(info), inode, keys))
    if not files:
        raise DataError(f"There are no data files in {shown}.")
    return files


def _find(system: Any, path: str) -> tuple[str, dict[str, Any], dict[str, tuple[Key, ...]] | None]:
    """The folder that names are relative to, what it holds, and what a table's log keeps of it."""
    magic, web = re.search(r"[*?\[]", path), path.startswith(("http:", "https:"))
    if magic and not web and not system.exists(path):
        root, globbed = path[: magic.start()].rpartition("/")[0], True
        found = _files_among(system, system.glob(path, detail=True))
    else:
        root, globbed = path.rstrip("/"), False
        found = _files_among(system, {path: system.info(path)})
    if len(found) > MOST_FILES:
        raise DataError(f"The source has over {MOST_FILES:,} files. Merge them into larger ones.")
    if web:
        return root, found, None
    return root, found, live_files(system, root, found, local=_is_local(system), globbed=globbed)


def _files_among(system: Any, entries: dict[str, Any]) -> dict[str, Any]:
    """`entries`, with each folder replaced by all that it holds."""
    found = {}
    for name, listed in entries.items():
        info = system.info(name) if listed.get("islink") else listed
        if info["type"] != "directory":
            found[name] = info
        elif _is_local(system):
            # Left to itself, fsspec passes over linked folders and those that it may not read.
            inside = {entry["name"]: entry for entry in system.ls(name, detail=True)}
            found |= _files_among(system, inside)
        else:
            found |= system.find(name, detail=True)
    return found


def _is_local(system: Any) -> bool:
    return type(system).__name__ == "LocalFileSystem"


def _natural(name: str) -> tuple[list[Any], str]:
    """A key that puts part-2 before part-10, as Dask does."""
    parts = re.split(r"(\d+)", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _is_side_file(name: str) -> bool:
    parts = name.split("/")
    hidden = any(part.startswith(("_", ".", "~$")) and "=" not in part for part in parts)
    return hidden or name.lower().endswith(_SIDE_FILES) or parts[-1].upper().startswith("README")


def _hive_keys(name: str) -> tuple[Key, ...]:
    pairs = [part.partition("=") for part in name.split("/")[:-1] if "=" in part]
    return tuple(Key(unquote(k), "" if v == _HIVE_NULL else unquote(v)) for k, _, v in pairs)
