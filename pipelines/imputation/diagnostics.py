"""What a reader needs to judge an imputation. It holds counts and means, and no extreme value."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats
from riskset.pipelines.execution.farm import Batch
from riskset.pipelines.imputation.chains import Block, Chain, Target
from riskset.pipelines.results.variables import labelled

_BINS, _MOST_PATTERNS = 12, 12


def _edges(target: Target) -> Floats:
    """Between the levels, or round numbers within about two standard deviations."""
    if target.levels:
        return np.arange(min(target.levels, _BINS) - 1, dtype=np.float64) + 0.5
    steps = np.outer(
        10.0 ** (np.floor(np.log10(target.spread)) + np.array([-1, 0])), [1, 2, 5]
    ).ravel()
    step = steps[steps >= 0.4 * target.spread][0]
    return step * (np.round(target.centre / step) + np.arange(1 - _BINS // 2, _BINS // 2))


def _counts(values: Floats, edges: Floats, weights: Any = None) -> Floats:
    return np.bincount(edges.searchsorted(values, "right"), weights, _BINS).astype(float)


def _observed(block: Block, edges: Sequence[Floats]) -> tuple[Floats, Counter[bytes]]:
    gaps = np.isnan(block.values)
    counts = [
        _counts(own[~absent], cuts)
        for own, absent, cuts in zip(block.values, gaps, edges, strict=True)
    ]
    rows = np.ascontiguousarray(gaps.T).view(f"V{len(gaps)}")
    patterns, sizes = np.unique(rows, return_counts=True)
    return np.array(counts), Counter(dict(zip(map(bytes, patterns), sizes.tolist(), strict=True)))


def _labels(edges: Floats, levels: Sequence[Any] | None) -> list[str]:
    if levels is None:
        return [f"<{edges[0]:g}", *(f"≥{edge:g}" for edge in edges)]
    shown = [str(each) for each in levels]
    return (
        [*shown, *[""] * _BINS][:_BINS] if len(shown) <= _BINS else [*shown[: _BINS - 1], "others"]
    )


def diagnostics(chain: Chain, batches: Sequence[Batch], levels: dict[str, list[Any]]) -> xr.Dataset:
    """The patterns of gaps, the chains' traces, and the observed and imputed distributions."""
    targets, edges = chain.targets, list(map(_edges, chain.targets))
    observed, patterns = chain.blocks.sum(_observed, edges)
    common = sorted(patterns.items(), key=lambda pair: (-pair[1], pair[0]))[:_MOST_PATTERNS]
    imputed = np.mean(
        [
            [
                _counts(own[f"values {j}"], cuts, np.bincount(own[f"codes {j}"]))
                for j, cuts in enumerate(edges)
            ]
            for own in batches
        ],
        axis=0,
    )
    traces = np.array([own["traces"] for own in batches])
    values = {
        "gap_pattern": [np.frombuffer(pattern, bool) for pattern, _ in common],
        "gap_pattern_rows": [count for _, count in common],
        "chain_mean": traces[..., 0],
        "chain_sd": traces[..., 1],
        "observed_rows": observed,
        "imputed_rows": imputed,
    }
    labels = [
        _labels(cuts, levels.get(each.name)) for each, cuts in zip(targets, edges, strict=True)
    ]
    return labelled(
        values,
        imputed=[each.name for each in targets],
        bin_label=(("imputed", "bin"), labels),
    )
