"""Columns that the strata or an empty cell make redundant. A formula cannot name them one by one.

Any other constant or collinear term is a mistake in the formula, and is refused.
"""

import ast
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import listing, warn
from riskset.pipelines.inference.support import Directions
from riskset.pipelines.solvers.newton import aliased, refuse_aliased


class Redundancy(NamedTuple):
    """The places of the `kept` terms, the names of the `dropped`, and the relations among all.

    The levels of the `directions` are those at which the centred terms' combination is 0.
    """

    kept: Integers
    dropped: list[str]
    directions: Directions

    def notes(self, cause: Any = None) -> list[str]:
        """Warn, for one `cause` or for all, and return the text."""
        whose = "" if cause is None else f" for cause {cause!r}"
        return [
            warn(
                f"Dropped {listing(self.dropped)}{whose}, which the strata or a cell without rows "
                "at risk made redundant. The related terms compare the cells that remain."
            )
        ]


def redundancy(
    encoder: Encoder,
    information: Floats,
    second_moments: Floats,
    total: float,
    *,
    absorbed: Collection[int] = (),
    needed: Collection[int] = (),
    cause: object = None,
) -> Redundancy | None:
    """What to drop from `encoder`, if anything, given the `information` of its centred terms.

    Args:
        encoder, information, second_moments, cause: As in `refuse_aliased`.
        total: The weight that `second_moments` sum over.
        absorbed: The terms that only the strata make redundant.
        needed: The terms that cannot be dropped.
    """
    found = aliased(information, second_moments)
    if not found:
        return None
    cells = cell_terms(encoder)
    dropped = [
        j
        for j, others in found.items()
        if j not in needed
        and (j in absorbed or cells[j] > 1 or all(cells[k] for k in (j, *others)))
    ]
    kept = np.setdiff1d(np.arange(len(information)), dropped)
    if len(dropped) < len(found):
        names = [encoder.terms[j] for j in kept]
        refuse_aliased(information[np.ix_(kept, kept)], names, second_moments[kept], cause)
    symmetric, weights = (information + information.T) / 2, np.eye(len(information))[:, dropped]
    for column, j in zip(weights.T, dropped, strict=True):
        others = found[j]
        column[others] = -np.linalg.solve(symmetric[np.ix_(others, others)], symmetric[others, j])
    rounding = 1e-4 * np.sqrt(np.abs(second_moments) / total) + 1e-9 * np.abs(encoder.centre)
    used = np.flatnonzero(weights.any(axis=1))
    directions = Directions(
        np.array(encoder.kept)[used],
        weights[used],
        (encoder.centre @ weights)[None],
        rounding @ np.abs(weights),
    )
    return Redundancy(kept, [encoder.terms[j] for j in dropped], directions)


def cell_terms(encoder: Encoder) -> list[int]:
    """By term: 2 for an interaction, 1 for a category's level or the intercept, and else 0."""
    kinds = {"1": 1, CODES: 0}
    for term in encoder.formula.terms:
        node = encoder.formula.factors[term[0]]
        learned = encoder.state.get(
            node.id if isinstance(node, ast.Name) else ast.unparse(node), {}
        )
        levels = len(learned["levels"]) if "contrast" in learned else 0
        kinds[":".join(term)] = 2 if len(term) > 1 else int(levels > 1)
    return [kinds[source] for source in encoder.sources]
