"""Lists of codes: read from a file, and matched against the codes of some records."""

import os
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskset.kernels.jit import Flags
from riskset.pipelines.cohort.codes import code_field, read_codes
from riskset.pipelines.errors import DataError, OptionError
from riskset.pipelines.readers.files import list_files
from riskset.pipelines.readers.labels import find_column
from riskset.pipelines.readers.opening import open_source

_HEADINGS = ("code", "codes", "concept_id", "conceptId", "concept id", "id")
_MOST_CODES = 1_000_000


def read_code_list(label: str, path: str | os.PathLike[str]) -> list[str]:
    """The codes in a table's column `code`, or in a file with one code on each line."""
    try:
        list_files(path)
    except DataError:
        raise OptionError(
            f"`{label}.codes` is neither a list nor a file. Put a single code in brackets."
        ) from None
    source = open_source(path)
    named = next(filter(None, (find_column(name, source.names) for name in _HEADINGS)), None)
    if named is None and len(source.names) > 1:
        raise DataError(f"The code list of `{label}` has several columns. Name one of them `code`.")
    name = named or source.names[0]
    field, partitions = code_field(source, name), source.partitions({name: name}, _MOST_CODES)
    if sum(each.rows for each in partitions) > _MOST_CODES:
        raise DataError(f"The code list of `{label}` has over {_MOST_CODES:,} rows.")
    codes = [] if named else [name]  # A list without a heading starts with a code.
    for each in partitions:
        places, names = read_codes(each.read()[name], field)
        codes += names.take(np.unique(places[places >= 0])).to_pylist()
    return codes


def matching(names: pa.Array, patterns: Sequence[str]) -> Flags:
    """Which of `names` is one of the `patterns`, or starts as one that ends in * does."""
    exact = [each for each in patterns if not each.endswith("*")]
    found = pc.is_in(names, pa.array(exact, names.type))
    prefixes = [each[:-1] for each in patterns if each.endswith("*")]
    for length in set(map(len, prefixes)):
        own = pa.array([each for each in prefixes if len(each) == length], names.type)
        found = pc.or_(found, pc.is_in(pc.utf8_slice_codeunits(names, 0, length), own))
    return found.to_numpy(zero_copy_only=False)


def unmatched(patterns: Sequence[str], names: set[str]) -> list[str]:
    """The `patterns` that none of `names` fits."""
    lengths = {len(each) - 1 for each in patterns if each.endswith("*")}
    met = names | {f"{name[:length]}*" for length in lengths for name in names}
    return [each for each in patterns if each not in met]
