"""What the sorted rows say about a Fine-Gray or Cox model before it is fitted."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags
from riskset.pipelines.errors import listing, warn
from riskset.pipelines.inference.redundancy import cell_terms
from riskset.pipelines.inference.support import Support, spans_of
from riskset.pipelines.inference.unit_choice import small_strata
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.coverage import aliased_in_design, review_entry
from riskset.pipelines.semiparametric.fitting import censoring_notes
from riskset.pipelines.semiparametric.hazards import Hazards
from riskset.pipelines.semiparametric.nesting import Nesting
from riskset.pipelines.semiparametric.records import Terms

# A path is searched for empty cells among at most this many columns.
_MOST_CELLS = 500


class StrataReview(NamedTuple):
    """The strata that lie `whole` in one unit, and the times that have no limits."""

    whole: Flags
    support: Support


def review_strata(hazards: Hazards, blocks: list[Blocks], notes: list[str]) -> list[StrataReview]:
    """That of each cause. Those that share a sort share its passes, and add to `notes` once."""
    found: dict[int, StrataReview] = {}
    for terms, own in zip(hazards.terms, blocks, strict=True):
        if id(own.records) in found:
            continue
        nesting = Nesting.of(own, terms.strata.size)
        notes += nesting.notes(hazards.cluster)
        spans = {"one unit": spans_of(np.flatnonzero(nesting.whole))}
        # The risk set of a matched set dies out as a matter of course.
        if hazards.rows.cohort.entry is not None and not small_strata(nesting.sizes).any():
            unseen, warned = review_entry(own)
            spans |= unseen
            notes += warned
        found[id(own.records)] = StrataReview(nesting.whole, Support().with_spans(spans))
    return [found[id(own.records)] for own in blocks]


def path_notes(hazards: Hazards, blocks: list[Blocks]) -> list[str]:
    """The same warnings for a penalised path, which drops no column and gives no limits."""
    notes: list[str] = []
    review_strata(hazards, blocks, notes)
    notes += map(warn, censoring_notes(blocks[0], hazards.outcomes[0], hazards.terms[0]))
    designs = {id(own): (terms, own) for terms, own in zip(hazards.terms, blocks, strict=True)}
    return notes + [note for pair in designs.values() for note in _empty_cell_notes(*pair)]


def _empty_cell_notes(terms: Terms, blocks: Blocks) -> list[str]:
    kinds = np.array(cell_terms(terms.encoder), int)
    cells = np.flatnonzero(kinds)
    if not (kinds > 1).any() or cells.size > min(_MOST_CELLS, sum(blocks.sizes) // 2):
        return []
    empty = [cells[j] for j in aliased_in_design(blocks.columns(cells)) if kinds[cells[j]] > 1]
    if not empty:
        return []
    return [
        warn(
            f"No row tells {listing(terms.encoder.terms[j] for j in empty)} from the other terms, "
            "as when a cell is empty. A prediction for such a cell rests on the penalty alone."
        )
    ]
