"""A file of patients as tables of plain values, a partition at a time."""

from collections.abc import Iterator, Sequence

import pandas as pd

from riskset.pipelines.cohort.inference import settle
from riskset.pipelines.cohort.labels import Faults
from riskset.pipelines.cohort.opening import open_source
from riskset.pipelines.cohort.profiles import _located, _table


def profile_tables(path: str, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    """What `read_profiles` gives, without holding it all."""
    source = open_source(path)
    names = _located(columns, source.names)
    keys = set(names) - set(columns)
    fields, faults = settle(source, names, keys=keys)
    if faults:
        raise Faults(faults)
    for piece in source.pieces(names, source.rows_per_piece(len(names))):
        yield _table(piece, fields, keys)
