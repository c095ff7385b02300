"""Boosted trees through LightGBM: each cause against the base series, in one process."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import psutil

from riskset.kernels.jit import Floats
from riskset.pipelines.case_base.clock import Clock
from riskset.pipelines.case_base.likelihood import Likelihood, MomentBlock, loaded
from riskset.pipelines.case_base.path import lumped_notes
from riskset.pipelines.case_base.regression import Fitted
from riskset.pipelines.case_base.series import Moments
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.design.formula import Formula
from riskset.pipelines.errors import (
    DataError,
    OptionError,
    ResourceError,
    check_choice,
    check_count,
    warn,
)
from riskset.pipelines.execution.memory import free_memory
from riskset.pipelines.execution.progress import report
from riskset.pipelines.inference.folds import Folds

# LightGBM's names. A leaf's Hessian is about the number of events that it expects.
_SETTINGS = {
    "num_iterations": 0,
    "learning_rate": 0.05,
    "num_leaves": 8,
    "max_depth": 0,
    "min_sum_hessian_in_leaf": 5.0,
    "lambda_l2": 1.0,
    "feature_fraction": 1.0,
    "max_bin": 255,
}
_FIXED = {
    "objective": "binary",
    "max_delta_step": 2.0,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_MOST_TREES, _PATIENCE = 2000, 30
# The blocks, their sorted copy, and one cause's share of it.
_COPIES = 4
_MOMENTS_PER_THREAD = 200_000


def lightgbm() -> Any:
    """The library, which is an optional extra."""
    try:
        import lightgbm
    except (ImportError, OSError):
        raise OptionError(
            "Boosted trees need LightGBM. Install it with: pip install 'riskset[boost]'"
        ) from None
    return lightgbm


def boost_settings(given: Mapping[str, float] | None) -> dict[str, Any]:
    """The defaults with those `given`. Other settings of LightGBM would change the model's kind."""
    if not isinstance(given, Mapping | None):
        raise OptionError("`boost` must be a dict of settings, such as {'num_leaves': 16}.")
    settings = dict(_SETTINGS)
    for name, value in (given or {}).items():
        check_choice("boost", name, _SETTINGS)
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise OptionError(f"`{name}` of `boost` must be a number that is not negative.")
        if isinstance(_SETTINGS[name], int):
            value = int(value) if value == int(value) else value
            check_count(name, value, 2 * (name in ("num_leaves", "max_bin")))
        elif name in ("learning_rate", "feature_fraction") and not 0 < value <= 1:
            raise OptionError(f"`{name}` of `boost` must be above 0, and at most 1.")
        settings[name] = value
    lightgbm()
    return settings


def tree_formula(formula: Formula, clock: Clock) -> Formula:
    """`formula` with time as it is: trees find its shape and its interactions for themselves."""

    def moves(name: str) -> bool:
        return bool(clock.running & set(columns_in(formula.factors[name])))

    def written(name: str) -> str:
        return f"`{name}`" if isinstance(formula.factors[name], ast.Name) else name

    if not formula.terms or any(map(moves, formula.offsets)):
        raise OptionError("Boosted trees need a `formula` with terms, and no time in its offset.")
    terms = list(formula.offsets)
    for term in formula.terms:
        if not any(map(moves, term)):
            terms.append(":".join(map(written, term)))
            continue
        for name in term:
            plain = [f"`{column}`" for column in columns_in(formula.factors[name])]
            terms += plain if moves(name) else [written(name)]
    return Formula(" + ".join(dict.fromkeys(terms)))


def fit_trees(
    moments: Moments, encoder: Encoder, settings: dict[str, Any], folds: Folds | None, seed: int
) -> Fitted:
    """Boost each cause's log-hazard from a constant. `folds` choose the number of trees."""
    rows = moments.rows
    needed = _COPIES * rows.n_rows * 8 * (len(encoder.terms) + 4)
    if needed > free_memory():
        raise ResourceError(
            f"Boosted trees hold all {rows.n_rows:,} moments in this one process, which takes "
            f"about {needed / 1e9:,.0f} GB. Lower `ratio`, or use another `method`."
        )
    encoder.centre[:] = 0  # Trees need no centre, and their splits then stand on the user's scale.
    likelihood = Likelihood.of(moments, encoder, folds)
    block = _joined(likelihood.blocks.collect(loaded))
    # Threads cost more than they give on a small table.
    threads = int(np.clip(rows.n_rows // _MOMENTS_PER_THREAD, 1, psutil.cpu_count() or 1))
    settings = settings | _FIXED | {"seed": int(seed) % 2**31, "num_threads": threads}
    constants = likelihood.start[:, 0].round(10)
    boosters, notes = [], lumped_notes(moments) if folds else []
    for k, cause in enumerate(rows.causes):
        report("Boosting", k, len(rows.causes))
        boosters.append(_booster(block, k + 1, constants[k], settings))
        if folds and boosters[k].num_trees() > _MOST_TREES - _PATIENCE:
            notes.append(
                warn(
                    f"For cause {cause!r}, the fit was still improving at {_MOST_TREES:,} trees. "
                    "Raise `learning_rate` in `boost`."
                )
            )
    gain = np.array([np.append(0.0, booster.feature_importance("gain")) for booster in boosters])
    values = {
        "importance": gain / np.maximum(gain.sum(axis=1, keepdims=True), 1e-300),
        "trees": np.array([booster.num_trees() for booster in boosters]),
    }
    state = {
        "digest": likelihood.digest,
        "constants": constants.tolist(),
        "boosters": [booster.model_to_string() for booster in boosters],
    }
    return Fitted(values, {}, state, notes)


def _joined(blocks: list[MomentBlock]) -> MomentBlock:
    """One block, in an order that does not depend on the partitions."""
    x, *others = (
        None if field[0] is None else np.concatenate(field, axis=-1)
        for field in zip(*blocks, strict=True)
    )
    fields: list[Any] = [x, *others]
    whole = MomentBlock(*fields)
    order = np.lexsort((*whole.x[1:], whole.cause, whole.unit))
    fields = [None if field is None else field[..., order] for field in whole]
    return MomentBlock(*fields)


def _booster(block: MomentBlock, cause: int, constant: float, settings: dict[str, Any]) -> Any:
    """Among the moments of one cause and the base series, the odds are that cause's alone."""
    library, settings = lightgbm(), dict(settings)
    own = (block.cause == 0) | (block.cause == cause)
    trees = settings.pop("num_iterations")
    data = library.Dataset(
        block.x[1:, own].T,
        label=block.cause[own] > 0,
        weight=block.weight[own],
        init_score=block.offset[own] + constant,
        params=settings,
        free_raw_data=False,
    ).construct()
    if not any(data.feature_num_bin(j) for j in range(data.num_feature())):
        raise DataError("No term varies among enough moments for a tree to split on it.")
    if block.fold is not None:
        fold = block.fold[own]
        splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
        if len(splits) < 2:
            raise OptionError("All the moments fall in one of the `folds`. Set `num_iterations`.")
        stop = library.early_stopping(_PATIENCE, verbose=False)
        losses = library.cv(settings, data, _MOST_TREES, folds=splits, callbacks=[stop])
        trees = int(np.argmin(losses["valid binary_logloss-mean"])) + 1
    return library.train(settings, data, trees)


class Trees:
    """The stored trees of every cause."""

    def __init__(self, texts: Sequence[str], constants: Sequence[float]) -> None:
        self.boosters = [lightgbm().Booster(model_str=text) for text in texts]
        self.constants = constants

    def __call__(self, x: Floats) -> Floats:
        """The log-hazards (row, cause) of a design whose first column is the intercept."""
        features = np.ascontiguousarray(x[:, 1:])
        scores = [each.predict(features, raw_score=True, num_threads=1) for each in self.boosters]
        return np.column_stack(scores) + self.constants

    def splits(self, columns: Sequence[int]) -> list[float]:
        """Every value at which a tree splits one of these `columns` of the design."""
        trees = [tree for each in self.boosters for tree in each.dump_model()["tree_info"]]
        nodes = (node for tree in trees for node in _branches(tree["tree_structure"]))
        return sorted({n["threshold"] for n in nodes if n["split_feature"] + 1 in columns})


def _branches(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if "threshold" in node:
        yield node
        yield from _branches(node["left_child"])
        yield from _branches(node["right_child"])
