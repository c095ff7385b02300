"""Terms whose coefficient steps at given times, and the names and places of those coefficients."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from riskset.kernels.jit import Floats, Integers
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.design.expressions import columns_in
from riskset.pipelines.errors import OptionError, is_number, listing, nearest

Cuts = Mapping[str, float | Sequence[float]] | None
_MOST_CUTS = 50


def checked_cuts(periods: Cuts) -> dict[str, list[float]]:
    """The option `periods`, with a list of rising times for each key."""
    if periods is None:
        return {}
    if not isinstance(periods, Mapping):
        raise OptionError('`periods` must give times for each term, as in {"age": [12, 120]}.')
    found = {}
    for key, given in periods.items():
        cuts = list(np.array(given, object).flat)
        if not (cuts and all(is_number(cut) and 0 < cut < np.inf for cut in cuts)):
            raise OptionError(f"The `periods` of {key!r} must be finite times after 0.")
        if (np.diff(cuts) <= 0).any():
            raise OptionError(f"The `periods` of {key!r} must rise.")
        found[str(key)] = list(map(float, cuts))
    if len({cut for cuts in found.values() for cut in cuts}) > _MOST_CUTS:
        raise OptionError(
            f"`periods` has over {_MOST_CUTS} times. For a smooth change, use `case_base`."
        )
    return found


class Periods(NamedTuple):
    """The `cuts` of each of the user's keys, and the key of each design term that has one.

    A window is a stretch of time in which no coefficient steps. It includes its end.
    """

    cuts: Mapping[str, list[float]] = {}
    keys: Mapping[str, str] = {}

    @classmethod
    def of(cls, cuts: Mapping[str, list[float]], encoders: Sequence[Encoder]) -> list["Periods"]:
        """Those of each encoder. A key must name a term of at least one."""
        found = []
        for encoder in encoders:
            pairs = [(term, key) for key in cuts for term in _named(key, encoder)]
            if len(keys := dict(pairs)) < len(pairs):
                raise OptionError("`periods` names one term twice.")
            found.append(cls({key: cuts[key] for key in keys.values()}, keys))
        if unknown := [key for key in cuts if not any(key in each.cuts for each in found)]:
            known = list(dict.fromkeys(source for each in encoders for source in each.sources))
            raise OptionError(
                "`periods` names a term that the formula lacks.",
                f"{listing(unknown)}.{nearest(unknown[0], known)}",
            )
        return found

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> "Periods":
        """Those of all the causes of a fit."""
        terms = json.loads(dataset.attrs.get("state", "{}")).get("terms", ())
        each = [own["periods"] for own in terms if "periods" in own]
        return cls(*({k: v for own in each for k, v in own[f].items()} for f in cls._fields))

    def to_json(self) -> dict[str, Any]:
        """As plain data."""
        return self._asdict()

    @property
    def edges(self) -> Floats:
        """Where each window starts, and where the last one ends."""
        inner = sorted({cut for cuts in self.cuts.values() for cut in cuts})
        return np.array([-np.inf, *inner, np.inf])

    def window(self, time: Floats) -> Integers:
        """The window of each time."""
        return np.searchsorted(self.edges, time) - 1

    def labels(self, key: str) -> list[str]:
        """The periods of `key`, as in 0-12, 12-120 and >120."""
        ends = [np.format_float_positional(cut, 10, trim="-") for cut in [0.0, *self.cuts[key]]]
        return [*map("{}-{}".format, ends, ends[1:]), f">{ends[-1]}"]

    def names(self, terms: Sequence[str]) -> list[str]:
        """The coefficients of these design terms."""
        return [
            name
            for term in terms
            for name in (
                [f"{term}:period[{label}]" for label in self.labels(self.keys[term])]
                if term in self.keys
                else [term]
            )
        ]

    def places(self, terms: Sequence[str]) -> Integers:
        """(window, term): the coefficient that holds then."""
        if not self.cuts:
            return np.arange(len(terms))[None]
        cuts = [self.cuts[self.keys[term]] if term in self.keys else [] for term in terms]
        places = np.zeros((self.edges.size - 1, len(terms)), int)
        for j, own in enumerate(cuts):
            if own:
                places[:, j] = np.searchsorted(own, self.edges[1:])
        return places + np.cumsum([0, *(len(own) + 1 for own in cuts)])[:-1]

    def contrasts(self, names: Sequence[str]) -> dict[str, Floats]:
        """By key, the differences (contrast, coefficient) between periods, among these `names`."""
        place, found = {name: j for j, name in enumerate(names)}, dict[str, Floats]()
        for term, key in self.keys.items():
            own = np.zeros((len(self.cuts[key]) + 1, len(names)))
            for row, name in zip(own, self.names([term]), strict=True):
                row[place.get(name, slice(0))] = 1
            own = np.diff(own, axis=0)
            found[key] = np.vstack([found.get(key, own[:0]), own[own.any(axis=1)]])
        return found


def _named(key: str, encoder: Encoder) -> list[str]:
    """The terms of a key: a term, a part of the formula, or the one column of some such parts."""
    pairs, wanted = list(zip(encoder.terms, encoder.sources, strict=True)), key.replace(" ", "")
    exact = [
        term for term, source in pairs if wanted in (term.replace(" ", ""), source.replace(" ", ""))
    ]
    factors = encoder.formula.factors
    return exact or [t for t, s in pairs if s in factors and set(columns_in(factors[s])) == {key}]
