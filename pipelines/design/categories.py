"""Categorical factors: their contrasts, and which of them an interaction codes in full."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskset.kernels.jit import Floats
from riskset.pipelines.cohort.survey import MOST_LEVELS
from riskset.pipelines.design.formula import Term
from riskset.pipelines.errors import DataError, OptionError, listing
from riskset.pipelines.readers.labels import positions

Product = list[tuple[str, bool]]
"""Factors to multiply, each with whether it leaves out a level."""


def categorical(
    name: str, levels: list[Any], contrasts: dict[str, Any] | None = None, order: Any = None
) -> dict[str, Any]:
    """The state of the factor `name`, which has rows at `levels`."""
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"`{name}` has over {MOST_LEVELS:,} levels, too many for a term. Pass it as `strata` or"
            " `cluster` instead, or merge its levels."
        )
    if order is not None:
        found = positions(order if isinstance(order, list) else [], levels)
        if sorted(found[found >= 0]) != list(range(len(levels))):
            raise OptionError(
                "`levels` of C() must list every level once.", f"Those are {listing(levels)}."
            )
        levels = [levels[i] for i in found[found >= 0]]
    kind, base = (contrasts["kind"], contrasts["base"]) if contrasts else ("treatment", None)
    reference = len(levels) - 1 if kind == "SAS" else 0
    if base is not None and (reference := int(positions([base], levels)[0])) < 0:
        raise OptionError(
            "No row has the reference level that C() is given.",
            f"The levels of `{name}` are {listing(levels)}.",
        )
    return {"levels": levels, "contrast": kind, "reference": reference}


def coding(learned: dict[str, Any], reduced: bool) -> tuple[list[str], Floats]:
    """The labels of a factor's columns, and each column's value at each level."""
    levels = learned["levels"]
    # A lone level stays as a constant column, for the model to refuse by name or to penalise.
    if not reduced or len(levels) == 1:
        return [f"[{level}]" for level in levels], np.eye(len(levels))
    if learned["contrast"] in ("treatment", "SAS"):
        others = [i for i in range(len(levels)) if i != learned["reference"]]
        return [f"[T.{levels[i]}]" for i in others], np.eye(len(levels))[others]
    from formulaic.transforms import ContrastsRegistry

    contrast = getattr(ContrastsRegistry, learned["contrast"])()
    matrix, form = contrast.get_coding_matrix(levels), contrast.get_factor_format(levels)
    return [form.format(name="", field=field) for field in matrix], matrix.to_numpy(float).T


def products(terms: Sequence[Term], categories: Collection[str]) -> list[list[Product]]:
    """For each term, the products that keep the design of full rank beside an intercept."""
    if not any(len(term) > 1 and name in categories for term in terms for name in term):
        return [[[(name, name in categories) for name in term]] for term in terms]
    import formulaic

    # Formulaic decides, on a table of stand-ins that have only the factors' kinds.
    alias = {name: f"f{i}" for i, name in enumerate({name: 0 for term in terms for name in term})}
    kinds = {
        alias[name]: pd.Categorical(["a", "b"]) if name in categories else [0.0, 1.0]
        for name in alias
    }
    spec = formulaic.Formula(["1", *(":".join(map(alias.__getitem__, t)) for t in terms)])
    structure = spec.get_model_matrix(pd.DataFrame(kinds), context={}).model_spec.structure
    real = {short: name for name, short in alias.items()}
    return [
        [[(real[f.factor.expr], f.reduced) for f in scoped.factors] for scoped in term.scoped_terms]
        for term in structure[1:]
    ]
