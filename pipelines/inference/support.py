"""Where a fit's data say nothing, so that no prediction there has tight limits."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskset.kernels.jit import Flags, Floats, Integers
from riskset.pipelines.cohort.rows import Partition, Rows
from riskset.pipelines.design.encoder import Encoder
from riskset.pipelines.errors import warn
from riskset.pipelines.execution.threads import in_task

FOREVER = float(np.finfo(float).max)

_NO_LIMITS = "Some risks have NaN for limits, because "
REASONS = {
    "unseen": "Some results are NaN, because no row that the fit compared had their profile's "
    "combination of levels and strata. Ask for one that occurs, or drop the interaction.",
    "separated": _NO_LIMITS + "they rest on an infinite coefficient, as for a level without "
    "events. Merge that level with another, or use a penalised or Bayesian model.",
    "no events": _NO_LIMITS + "their stratum or group has no event of that cause, and a risk of "
    "0 is then no proof of none. Merge it with another.",
    "one unit": _NO_LIMITS + "their stratum lies within one matched set or cluster, which gives "
    "no variance. Use `standardize`, or fit without `strata` and give the sets as `cluster`.",
    "nobody": _NO_LIMITS + "nobody was at risk at those times: it was before or between the "
    "entries. Ask for times within follow-up.",
    "died out": _NO_LIMITS + "everyone at risk failed before others had entered. Start at a later "
    "time: raise `entry` to it, and drop earlier exits.",
    "extrapolated": _NO_LIMITS + "they count the hazard before anyone had entered, which is a "
    "guess. Count time from entry, or predict with `start=`.",
    "none left": "Some results are NaN, because the model leaves almost nobody with their profile "
    "free of events at their `start`. Check that it is in the unit of follow-up.",
}
_EARLY = ("died out", "extrapolated")
# An average loses its limits when its setting moves this share of the rows out of the data's
# reach, or when most of its rows are there anyway.
_MOVED, _MOST = 0.01, 0.5


class Directions(NamedTuple):
    """Combinations of terms that have one value in all the rows that inform a fit.

    A profile with another value is beyond what those rows can tell.

    Attributes:
        terms: Places among all the terms that the formula expands to.
        weights: (term, direction), on the user's scale.
        levels: (stratum, direction): the value. It is NaN in a stratum without events.
        tolerance: By direction, the distance from the level that is only rounding.
        since: By direction, the time after which it matters, if coefficients step in time.
    """

    terms: Integers
    weights: Floats
    levels: Floats
    tolerance: Floats
    since: Floats = np.empty(0)

    def saved_encoder(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """The `saved` encoder of a fit, as one of `terms`."""
        return {**saved, "kept": self.terms.tolist(), "centre": [0.0] * self.terms.size}

    def excess(self, x: Floats, stratum: Any = 0) -> Floats:
        """How far each row of `x` (…, term) lies from the level: (…, direction), or else 0."""
        away = x @ self.weights - self.levels[stratum]
        return np.where(np.abs(away) > self.tolerance, away, 0.0)


class Support(NamedTuple):
    """The limits of what the fit of one cause can tell.

    Attributes:
        redundant: The relations that made dropped columns redundant.
        separated: The direction of infinite coefficients, in which the hazard rises.
        spans: For each of `REASONS`, rows of (stratum, start, stop). Times after the start, up to
            the stop, have no limits.
    """

    redundant: Directions | None = None
    separated: Directions | None = None
    spans: Mapping[str, Floats] = {}

    @property
    def complete(self) -> bool:
        """Whether every profile and time is supported."""
        return self.redundant is None and self.separated is None and not self.spans

    def with_spans(self, spans: Mapping[str, Floats]) -> "Support":
        """With these `spans` too."""
        added = {reason: rows for reason, rows in spans.items() if len(rows)}
        return self._replace(spans={**self.spans, **added})

    def to_json(self) -> dict[str, Any]:
        """As plain data."""
        saved: dict[str, Any] = {"spans": {name: v.tolist() for name, v in self.spans.items()}}
        missing = np.array(None)  # JSON has no NaN.
        for name in "redundant", "separated":
            if found := getattr(self, name):
                saved[name] = [np.where(np.isnan(each), missing, each).tolist() for each in found]
        return saved

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Support":
        """The inverse of `to_json`."""
        redundant, separated = (
            Directions(np.array(own[0], int), *(np.array(each, float) for each in own[1:]))
            if own
            else None
            for own in (saved.get("redundant"), saved.get("separated"))
        )
        spans = {reason: np.array(rows) for reason, rows in saved.get("spans", {}).items()}
        return cls(redundant, separated, spans)


def saved_supports(supports: Sequence[Support]) -> dict[str, Any]:
    """What a fit's state needs for `supports_in`."""
    if all(each.complete for each in supports):
        return {}
    return {"support": [each.to_json() for each in supports]}


def supports_in(state: Mapping[str, Any], causes: int) -> list[Support]:
    """Each cause's support, from a fit's state."""
    return [Support.from_json(saved) for saved in state.get("support", [{}] * causes)]


def spans_of(strata: Any, start: Any = 0.0, stop: Any = FOREVER) -> Floats:
    """Rows for `Support.spans`."""
    return np.column_stack(np.broadcast_arrays(np.atleast_1d(strata), start, stop)).astype(float)


def within(spans: Floats, stratum: Integers, times: Floats, since: Any = None) -> Flags:
    """Whether `times`, shared or (profile, time), lie in the `spans` of each profile's stratum.

    A span does not count for a profile if it starts before that profile's `since`.
    """
    spans = spans[np.isin(spans[:, 0], stratum)]
    if times.ndim == 2 or since is not None:
        spans = spans[np.argsort(spans[:, 0], kind="stable")]
        row, stop = (np.searchsorted(spans[:, 0], stratum, side) for side in ("left", "right"))
        found = np.zeros((stratum.size, times.shape[-1]), bool)
        for rank in range((stop - row).max(initial=0)):
            _, first, last = spans.take(row + rank, axis=0, mode="clip").T
            counts = (row + rank < stop) & (since is None or first >= since)
            found |= counts[:, None] & (first[:, None] < times) & (times <= last[:, None])
        return found
    distinct, index = np.unique(stratum, return_inverse=True)
    covered = np.zeros((distinct.size, times.size), bool)
    inside = (spans[:, 1:2] < times) & (times <= spans[:, 2:])
    np.logical_or.at(covered, np.searchsorted(distinct, spans[:, 0]), inside)
    return covered[index]


def _spoilt(values: Mapping[str, Floats], reason: str) -> list[str]:
    """The variables to withhold. A standard error stays where it is still the usual one."""
    ends = ("_lower", "_upper", *["_se"] * (reason in ("separated", "one unit")))
    return [name for name in values if reason in ("unseen", "none left") or name.endswith(ends)]


class Doubts:
    """For each of `REASONS`, the results that it touches: (profile, cause + 1, time).

    Event-free survival comes after the causes.
    """

    def __init__(self, profiles: int, causes: int, times: int) -> None:
        self.shape = (profiles, causes + 1, times)
        self.masks: dict[str, Flags] = {}

    def add(self, reason: str, where: Flags, curves: Any = slice(None)) -> None:
        """Doubt some `curves` `where` (profile, time) says."""
        if where.any():
            mask = self.masks.setdefault(reason, np.zeros(self.shape, bool))
            mask[:, curves] |= where[:, None]

    def add_directions(self, k: int, support: Support, excess: Callable[..., Floats]) -> None:
        """Those of cause `k`. `excess(directions)` is (profile, time, direction)."""
        if support.redundant:
            self.add("unseen", np.asarray(excess(support.redundant).any(axis=-1)))
        if support.separated:
            away = excess(support.separated)
            # A hazard near 0 leaves the other causes' risks alone, and an infinite one does not.
            self.add("separated", np.any(away < 0, axis=-1), [k, -1])
            self.add("separated", np.any(away > 0, axis=-1))

    def add_spans(
        self, k: int, support: Support, stratum: Integers, times: Floats, starts: Any = 0.0
    ) -> None:
        """Those of cause `k`. Risks from `starts` do not rest on what went wrong before them."""
        for reason, spans in support.spans.items():
            own = [k] if reason == "no events" else slice(None)
            since = np.where(starts, starts, -1.0) if reason in _EARLY and np.any(starts) else None
            self.add(reason, within(spans, stratum, times, since), own)
        if (mask := self.masks.get("no events")) is not None:
            mask[:, -1] = mask[:, :-1].all(axis=1)

    def apply(self, values: dict[str, Floats], *, quietly: bool = False) -> list[str]:
        """Put NaN in a cube's `values`, and return the warnings, which are given too."""
        notes = []
        for reason, mask in self.masks.items():
            names = _spoilt(values, reason)
            for name in names:
                own = mask[:, -1] if values[name].ndim == 2 else mask[:, :-1]
                values[name] = np.where(own, np.nan, values[name])
            notes += [REASONS[reason]] * bool(names)
        return notes if quietly or in_task() else [warn(note) for note in notes]


def doubts_about(
    supports: Sequence[Support],
    encoders: Sequence[Encoder],
    columns: Any,
    strata: Integers,
    times: Floats,
    starts: Any = 0.0,
) -> Doubts:
    """Of profiles with these `columns` and `strata` (profile, cause), fixed in time."""
    doubts = Doubts(len(strata), len(supports), times.shape[-1])
    for k, (support, encoder) in enumerate(zip(supports, encoders, strict=True)):

        def excess(directions: Directions, k: int = k, encoder: Encoder = encoder) -> Floats:
            wide = Encoder.from_json(directions.saved_encoder(encoder.to_json()))
            away = directions.excess(wide.encode(columns, len(strata)).x, strata[:, k])[:, None]
            return away * (times[..., None] > directions.since) if directions.since.size else away

        doubts.add_directions(k, support, excess)
        doubts.add_spans(k, support, strata[:, k], times, starts)
    return doubts


def doubt_averages(
    values: dict[str, Floats],
    rows: Rows,
    settings: Sequence[Callable[[Partition], Any]],
    doubts: Callable[[Any, int], Doubts],
) -> None:
    """Put NaN in the standardised `values` (setting, cause, time) that rest on doubted profiles.

    Each of `settings` gives a partition's columns, and `doubts` takes them with their length.
    """
    found = rows.collect(_doubted_weight, settings, doubts)
    weight, sums = sum(total for total, _ in found), defaultdict[str, Any](float)
    for _, own in found:
        for reason, part in own.items():
            sums[reason] = sums[reason] + part
    for reason, (moved, doubted) in sums.items():
        lost = (moved > _MOVED * weight) | (doubted > _MOST * weight)
        lost = doubted > 0 if reason == "unseen" else lost
        for name in _spoilt(values, reason):
            own = lost if name.startswith("average") else lost | lost[0]
            values[name] = np.where(own, np.nan, values[name])
        if lost.any():
            warn(REASONS[reason])


def _doubted_weight(
    partition: Partition,
    settings: Sequence[Callable[[Partition], Any]],
    doubts: Callable[[Any, int], Doubts],
) -> tuple[float, dict[str, Floats]]:
    n = partition.time.size
    weight = np.ones(n) if partition.weight is None else partition.weight
    observed, sums = doubts(partition.columns, n), dict[str, Floats]()
    for s, columns in enumerate(settings):
        for reason, mask in doubts(columns(partition), n).masks.items():
            moved = mask & ~observed.masks.get(reason, np.False_)
            own = sums.setdefault(reason, np.zeros((2, len(settings), *mask[0, :-1].shape)))
            own[:, s] = [np.tensordot(weight, each[:, :-1], 1) for each in (moved, mask)]
    return float(weight.sum()), sums
