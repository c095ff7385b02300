"""Levels and flags that nearly repeat others, as a diagnosis does the group that holds it.

Each may have many events, while its adjusted ratio rests on the few in which they differ. That
number is about the sum of squares that is left of its indicator among the events, given the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.execution.parts import share

_MOST_INDICATORS = 3000
# A level with fewer events than this is withheld for its own count.
_FEW = 3


def events_apart(
    rows: Rows, factors: Mapping[str, tuple[Encoder, Any]], coded: Sequence[Encoder]
) -> dict[str, list[float]]:
    """By cause, for those of the main effects and codes that the others more than half explain.

    `factors` has the encoder and the `Classes` of each main effect.
    """
    sizes = {name: own.size if own.is_factor else 1 for name, (_, own) in factors.items()}
    names = [name for name, size in sizes.items() for _ in range(size)]
    source = np.array(["", *names, *(term for each in coded for term in each.terms)])
    if len(set(source)) < 3 or source.size > _MOST_INDICATORS:
        return {}
    given = share((list(factors.values()), coded))
    grams = rows.filled_partitions().then(_grams, given, len(rows.causes), rows.frequency).sum()
    found: dict[str, list[float]] = {}
    for k, gram in enumerate(grams):
        kept = np.diagonal(gram) > 0
        for name in (name for name, size in sizes.items() if size > 1):
            kept[np.argmax(np.diagonal(gram) * (source == name))] = False  # Its reference.
        if not kept[0]:
            continue
        own, gram = source[kept], gram[np.ix_(kept, kept)]
        adjusted = _left(gram)
        for name in dict.fromkeys(own[1:].tolist()):
            places = np.append(0, np.flatnonzero(own == name))
            alone, left = _left(gram[np.ix_(places, places)])[1:], adjusted[places[1:]]
            if (repeated := (alone >= _FEW) & (left < alone / 2)).any():
                found.setdefault(name, [np.inf] * len(grams))[k] = float(left[repeated].min())
    return found


def _left(gram: Floats) -> Floats:
    """Each column's residual sum of squares, given all the others."""
    return 1 / np.diagonal(np.linalg.inv(gram + 1e-4 * np.eye(len(gram))))


@np.errstate(all="ignore")
def _grams(
    partition: Partition, given: tuple[list[Any], list[Encoder]], causes: int, frequency: bool
) -> Floats:
    from scipy import sparse

    (factors, coded), events = given, np.flatnonzero(partition.cause)
    columns = [sparse.csr_array(np.ones((events.size, 1)))]
    for encoder, own in factors:
        level = own.of(encoder, partition.columns)[events]
        marks = np.ones(events.size), level, np.arange(events.size + 1)
        each = sparse.csr_array(marks, (events.size, own.size))
        columns.append(each if own.is_factor else each[:, [1]])
    columns += [each.sparse(partition.columns)[events].as_scipy() != 0 for each in coded]
    x = sparse.hstack(columns, "csr", float)
    copies = partition.weight[events] if frequency and partition.weight is not None else 1.0
    weights = (copies * (partition.cause[events] == k + 1) for k in range(causes))
    return np.array([(x.T @ x.multiply(own[:, None])).toarray() for own in weights])
