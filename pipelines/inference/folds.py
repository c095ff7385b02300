"""Folds for cross-validation, keyed by the seed and by each record's independent unit."""

from typing import NamedTuple, Protocol

import numpy as np

from riskset.kernels.hashing import mixed, streams, uniforms
from riskset.kernels.jit import Floats, Integers, Keys
from riskset.pipelines.errors import OptionError

# With fewer units than this to a fold, chance would make the folds uneven, or leave one empty.
UNITS_PER_FOLD = 20
# A row's copies draw their folds one by one up to this many, and the rest draw them together.
_SINGLE_COPIES = 32


class Keyed(Protocol):
    """Records that know their independent units."""

    def units(self) -> Keys:
        """The key of each record's unit."""

    def weights(self) -> Floats:
        """The case weights."""


class Folds(NamedTuple):
    """The training rows of one of the `folds`. A unit is never split.

    With `repeated`, a weight stands for that many units, each with a fold of its own.
    """

    stream: Keys
    folds: int
    held_out: int
    cuts: Floats | None = None  # between the folds' draws, where they are not evenly spaced
    repeated: bool = False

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

    @classmethod
    def of_copies(cls, folds: int, seed: int) -> "Folds":
        """Folds of the copies that frequency weights count, if they are many."""
        return cls(streams(seed, "folds", 1), folds, 0, repeated=True)

    def of(self, units: Keys) -> Integers:
        """Each unit's fold."""
        draws = uniforms(units, self.stream)[:, 0]
        if self.cuts is None:
            return (draws * self.folds).astype(int)
        return np.searchsorted(self.cuts, draws, "right")

    def counts(self, records: Keyed) -> Floats:
        """The share of each record that trains the model: 0 or 1, unless it is `repeated`."""
        units = records.units()
        held = (self.of(units) == self.held_out).astype(float)
        if self.repeated:
            copies = records.weights()
            held = (held + self._later_copies(units, copies)) / copies
        return 1 - held[:, None]

    def _later_copies(self, units: Keys, copies: Floats) -> Floats:
        """How many of each unit's copies are held out, besides the first."""
        held, rows = np.zeros(units.size), np.arange(units.size)
        for copy in range(1, _SINGLE_COPIES):
            rows = rows[copies[rows] > copy]
            held[rows] += self.of(_key(units[rows], copy)) == self.held_out
        rows = rows[copies[rows] > _SINGLE_COPIES]
        if rows.size:
            from scipy.stats import binom

            # A multinomial draw, as one binomial after another.
            left, drawn = copies[rows] - _SINGLE_COPIES, 0.0
            for k in range(self.held_out + 1):
                left = left - drawn
                draws = uniforms(_key(units[rows], _SINGLE_COPIES + k), self.stream)[:, 0]
                drawn = np.maximum(binom.ppf(draws, left, 1 / (self.folds - k)), 0)
            held[rows] += drawn
        return held


def _key(units: Keys, number: int) -> Keys:
    return mixed(units + np.uint64(number))
