"""What a formula learns from the whole cohort: levels, knots, scales and the codes in use."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.rows import Columns, Partition, Rows
from riskset.pipelines.cohort.survey import MOST_LEVELS
from riskset.pipelines.design.categories import categorical
from riskset.pipelines.design.expressions import (
    TRANSFORMS,
    State,
    called,
    check_finite,
    columns_in,
    evaluate,
    operands,
    options_of,
)
from riskset.pipelines.design.quantiles import Sample
from riskset.pipelines.design.transforms import Range, learn
from riskset.pipelines.errors import LIMITS, OptionError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.execution.ragged import Ragged
from riskset.pipelines.execution.threads import as_task
from riskset.pipelines.readers.labels import plain


def key_of(node: ast.expr) -> str:
    """Under which name the state holds what was learned about `node`."""
    return node.id if isinstance(node, ast.Name) else ast.unparse(node)


def learn_codes(rows: Rows, state: State) -> Floats:
    """Add to `state` the codes that some row has, and give their means."""
    assert rows.sparse is not None
    sizes, sums = rows.sparse.matrices.sum(_code_sums)
    used = np.flatnonzero(sizes)
    if used.size > LIMITS["codes"]:
        raise OptionError(f"There are over {LIMITS['codes']:,} codes. Leave out the rarest.")
    state[CODES] = {"codes": rows.sparse.names[used].tolist()}
    return sums[used] / rows.n_rows


def _code_sums(matrix: Ragged) -> tuple[Floats, Floats]:
    ones, sizes = np.ones((len(matrix), 1)), matrix.with_values(np.abs(matrix.entries.values))
    return sizes.transposed_times(ones)[:, 0], matrix.transposed_times(ones)[:, 0]


def labels_of(node: ast.expr, columns: Mapping[str, Any], state: State) -> Any:
    """The values that a categorical factor is made from."""
    if isinstance(node, ast.Name):
        return columns[node.id]
    values = check_finite(key_of(node), evaluate(node, columns, state))
    return values.astype(bool) if isinstance(node, ast.Compare) else values


def learn_factor(
    node: Any, rows: Rows, state: State, bounds: Mapping[str, Range], whole: bool = False
) -> None:
    """Add to `state` what `node` needs, from the inside out."""
    if isinstance(node, ast.Name):
        if node.id in rows.levels and whole:
            if node.id in rows.doubts:
                raise rows.doubts[node.id]
            state[node.id] = categorical(node.id, rows.levels[node.id])
        elif node.id in rows.levels:
            state.setdefault(node.id, {"levels": rows.levels[node.id]})
        return
    as_labels = called(node) == "C" or isinstance(node, ast.Compare)
    for operand in operands(node):
        if not as_labels and isinstance(operand, ast.Name) and operand.id in rows.doubts:
            raise rows.doubts[operand.id]
        learn_factor(operand, rows, state, bounds)
    if called(node) not in TRANSFORMS or key_of(node) in state:
        return
    inner = node.args[0]
    if called(node) == "C":
        options = options_of(node)
        levels = rows.levels.get(key_of(inner)) or _numeric_levels(inner, rows, state)
        state[key_of(node)] = categorical(
            key_of(inner), levels, options["contrasts"], options["levels"]
        )
    elif tally := tallied(inner, rows):
        values = check_finite(key_of(inner), evaluate(inner, tally[0], state))
        with as_task():  # A tally is short, so there is nothing to ask a cluster.
            samples = Parts([Sample(np.array(values), tally[1])])
            state[key_of(node)] = learn(node, samples, _wider(inner, state, bounds))
    else:
        samples = rows.map(_sample, inner, dict(state), rows.frequency)
        state[key_of(node)] = learn(node, samples, _wider(inner, state, bounds))


def tallied(node: ast.expr, rows: Rows) -> tuple[Columns, Floats] | None:
    """The distinct rows of the one column that `node` reads, and their counts, if known."""
    name, *others = dict.fromkeys(columns_in(node)) or [""]
    if others or name not in rows.tallies:
        return None
    return {name: rows.tallies[name].values}, rows.tallies[name].counts


def _numeric_levels(node: ast.expr, rows: Rows, state: State) -> list[Any]:
    if tally := tallied(node, rows):
        found = np.unique(labels_of(node, tally[0], state))
    else:
        found = np.unique(np.concatenate(rows.collect(_distinct, node, dict(state))))
    return found.tolist() if found.dtype == bool else [plain(value) for value in found]


def _distinct(partition: Partition, node: ast.expr, state: State) -> Any:
    return pd.unique(labels_of(node, partition.columns, state))[: MOST_LEVELS + 1]


def _sample(partition: Partition, node: ast.expr, state: State, frequency: bool) -> Sample:
    values = check_finite(key_of(node), evaluate(node, partition.columns, state))
    counts = partition.weight if frequency else None
    return Sample(np.array(values), np.ones(values.size) if counts is None else counts)


def _wider(node: ast.expr, state: State, bounds: Mapping[str, Range]) -> Range | None:
    """The finite values of `node` at the bounds of its columns, if they all have some."""
    if not set(columns_in(node)) <= bounds.keys():
        return None
    ends = evaluate(node, {name: np.array(pair, float) for name, pair in bounds.items()}, state)
    ends = ends[np.isfinite(ends)]
    return ends.min(initial=np.inf), ends.max(initial=-np.inf)
