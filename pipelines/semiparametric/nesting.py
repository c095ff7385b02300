"""Whether each stratum lies within one independent unit, as a matched set does."""

from typing import NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers, Keys
from riskset.pipelines.errors import warn
from riskset.pipelines.inference.unit_choice import small_strata
from riskset.pipelines.semiparametric.blocks import Blocks
from riskset.pipelines.semiparametric.records import EXIT, Records


class Nesting(NamedTuple):
    """By stratum: whether it is `whole` in one unit, and its number of rows."""

    whole: Flags
    sizes: Floats

    @classmethod
    def of(cls, blocks: Blocks, strata: int) -> "Nesting":
        """Without clusters or sets no stratum counts as whole, which takes no pass."""
        if not blocks.clustered or strata == 1:
            return cls(np.zeros(strata, bool), np.zeros(strata))
        found = blocks.records.collect(_by_stratum, blocks.frequency)
        stratum, lowest, highest, sizes = map(np.concatenate, zip(*found, strict=True))
        starts = _starts(stratum)
        whole = np.minimum.reduceat(lowest, starts) == np.maximum.reduceat(highest, starts)
        return cls(whole, np.add.reduceat(sizes, starts))

    def notes(self, cluster: str | None) -> list[str]:
        """Warn of a `cluster` that splits most matched sets, and return the text."""
        split = small_strata(self.sizes) & ~self.whole
        if cluster is None or self.sizes[split].sum() <= self.sizes.sum() / 2:
            return []
        return [
            warn(
                f"`{cluster}` splits small strata, whose rows are compared only with each other, "
                "so robust standard errors are too small. Give a `cluster` that holds whole strata."
            )
        ]


def _starts(stratum: Integers) -> Integers:
    return np.flatnonzero(np.diff(stratum, prepend=-1))


def _by_stratum(records: Records, frequency: bool) -> tuple[Integers, Keys, Keys, Floats]:
    starts, units = _starts(records.stratum), records.units()
    rows = (records.kind == EXIT) * (records.weights() if frequency else 1.0)
    extremes = np.minimum.reduceat(units, starts), np.maximum.reduceat(units, starts)
    return records.stratum[starts], *extremes, np.add.reduceat(rows, starts)
