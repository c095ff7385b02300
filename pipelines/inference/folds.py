"""Folds for cross-validation, keyed by the seed and by each record's independent unit."""

from typing import NamedTuple, Protocol

import numpy as np

from riskset.kernels.hashing import streams, uniforms
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.errors import OptionError

# With fewer units than this to a fold, chance would make the folds uneven, or leave one empty.
UNITS_PER_FOLD = 20


class Keyed(Protocol):
    """Records that know their independent units."""

    def units(self) -> Keys:
        """The key of each record's unit."""


class Folds(NamedTuple):
    """The training rows of one of the `folds`. A unit is never split."""

    stream: Keys
    folds: int
    held_out: int
    cuts: Floats | None = None  # between the folds' draws, where they are not evenly spaced

    @classmethod
    def among(cls, units: Keys, folds: int, seed: int) -> "Folds":
        """Folds of some distinct `units`: all of them, or at least `UNITS_PER_FOLD` to a fold."""
        if units.size < folds:
            raise OptionError(f"There are fewer clusters or subjects than {folds} `folds`.")
        stream = streams(seed, "folds", 1)
        if units.size >= UNITS_PER_FOLD * folds:
            return cls(stream, folds, 0)
        draws = np.sort(uniforms(units, stream)[:, 0])
        return cls(stream, folds, 0, draws[np.arange(1, folds) * units.size // folds])

    def each(self) -> list["Folds"]:
        """These folds with each one held out in turn."""
        return [self._replace(held_out=k) for k in range(self.folds)]

    def of(self, units: Keys) -> Integers:
        """Each unit's fold."""
        draws = uniforms(units, self.stream)[:, 0]
        if self.cuts is None:
            return (draws * self.folds).astype(int)
        return np.searchsorted(self.cuts, draws, "right")

    def counts(self, records: Keyed) -> Floats:
        """1 for a record that trains the model, else 0."""
        return (self.of(records.units()) != self.held_out).astype(float)[:, None]
