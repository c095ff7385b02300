"""Disclosure control: which counts may be shown, and how exactly."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from riskset.kernels.jit import Flags, Floats
from riskset.pipelines.errors import OptionError

LEAST_STEP = 3
# A withheld count must have at least this many values that agree with the released totals.
_LEAST_DOUBT = 3


@dataclass(frozen=True)
class Control:
    """Counts under `least` are withheld, and the rest are rounded to a multiple of `step`.

    The default controls nothing, and is false. `withheld` says in words what was left out.
    """

    least: int = 0
    step: int = 1
    withheld: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.least and self.step < LEAST_STEP:
            raise OptionError(
                f"`--round-to` must be at least {LEAST_STEP}. Exact totals in one table would give "
                "away the counts that another withholds."
            )

    def __bool__(self) -> bool:
        return self.least > 0

    def say(self, what: str) -> None:
        """Record something that was withheld. It must not say how many patients it rests on."""
        if what not in self.withheld:
            self.withheld.append(what)

    def rounded(self, counts: Any) -> Floats:
        """`counts` to the nearest step."""
        counts = np.asarray(counts, float)
        return np.floor(counts / self.step + 0.5) * self.step if self else counts

    def enough(self, counts: Any) -> Flags:
        """Whether each may be released."""
        return (np.asarray(counts) >= self.least) & ((self.rounded(counts) > 0) | (not self))

    def counts(self, counts: Any) -> Floats:
        """As released: rounded, or NaN."""
        return np.where(self.enough(counts), self.rounded(counts), np.nan)

    def parts(self, counts: Floats) -> Floats:
        """`counts` that add up to a total which may be released too.

        Where the roundings fall so that the total all but gives away the withheld ones, the
        smallest of the others is withheld with them.
        """
        found = self.counts(counts)
        hidden = np.isnan(found)
        if hidden.any() and not hidden.all():
            gap = float(self.rounded(counts.sum())) - found[~hidden].sum()
            reach = (np.count_nonzero(~hidden) + 1) * ((self.step - 1) // 2)
            lowest, highest = max(gap - reach, 0), min(gap + reach, hidden.sum() * (self.least - 1))
            if highest - lowest + 1 < min(_LEAST_DOUBT, self.least):
                found[np.where(hidden, np.inf, counts).argmin()] = np.nan
        return found

    def steps(self, events: Floats, first: Any = None) -> Flags:
        """The times to keep, so that cumulative `events` rise by enough from each to the next.

        Those that are marked `first` are chosen before the others.
        """
        kept = np.zeros(events.size, bool)
        for j in np.argsort(~np.broadcast_to(np.bool_(first), kept.shape), kind="stable"):
            others = np.append(0, events[kept])
            gaps = np.abs([events[j] - others, self.rounded(events[j]) - self.rounded(others)])
            kept[j] = not self or bool((gaps >= self.least).all())
        return kept

    def coarse(self, values: Any, spread: float) -> Floats:
        """`values` on a grid of powers of ten, a fiftieth to a fifth of their `spread` wide."""
        if not (self and 0 < spread < np.inf):
            return np.asarray(values, float)
        return np.round(values, -int(np.floor(np.log10(spread / 5))))

    @property
    def note(self) -> str:
        """What a reader of a controlled table must know."""
        return (
            f"Counts under {self.least} are withheld, with what rests on them. The other counts "
            "are "
            f"rounded to the nearest {self.step}."
        )
