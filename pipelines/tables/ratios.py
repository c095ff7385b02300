"""The table of a regression: ratios by level, with their patients and events, cause by cause."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.display import numbers
from riskset.pipelines.display.coefficients import ratio_name
from riskset.pipelines.display.numbers import ABSENT, WITHHELD
from riskset.pipelines.display.terms import Effect, Line
from riskset.pipelines.display.words import Words
from riskset.pipelines.errors import OptionError
from riskset.pipelines.tables.cause import Ratios
from riskset.pipelines.tables.control import Control
from riskset.pipelines.tables.table import Row, Table

_SHORT = {"hazard_ratio": "HR", "subhazard_ratio": "SHR", "odds_ratio": "OR", "time_ratio": "TR"}
_NO_ESTIMATE = "Not estimable"
_NOTES = {
    "tests": "Each p-value is a Wald test of all the variable's terms together.",
    "flags": "The counts of a yes-or-no variable are of those who have it.",
    "interactions": "A main effect holds at the reference level, or 0, of what it interacts with.",
    "curves": "A curve has no single ratio.",
    "crude": "A crude ratio is from a model of that variable alone, on the same rows.",
    "bootstrap": "Intervals and tests are from the bootstrap.",
    "penalty": "Ratios are shrunk by a penalty, and variables that it removed are left out.",
    "imputed": "Estimates are pooled over imputed copies, and counts are those of the first.",
    "uncounted": "For patients and events, load the fit with its unchanged `cohort`.",
}


class RatioTable:
    """The `table` of some causes, and the ratios that it shows, as `drawn` by a forest plot."""

    def __init__(
        self, causes: Sequence[Ratios], words: Words, control: Control, title: str, level: float
    ) -> None:
        self.words, self.control, self.causes, self.level = words, control, causes, level
        self.drawn: list[tuple[Any, ...]] = []
        self.counted = all(each.counts is not None for each in causes)
        effects = {key: effect for each in causes for key, effect in each.effects.items()}
        alone = Counter(effect.source for effect in effects.values() if len(effect.factors) == 1)
        if twice := [source for source in alone if alone[source] > 1]:
            raise OptionError(f"The fits give {twice[0]!r} different levels or periods.")
        self.effects = [effect for effect in effects.values() if self._is_chosen(effect)]
        totals = [each.counts.total[0] for each in causes if each.counts]
        # Fits of different rows each show their own patients.
        self.shared = len(set(totals)) == 1 and all(map(self._has_same_patients, self.effects))
        rows = [row for effect in self.effects for row in self._rows(effect)]
        head, spans = self._head()
        named = ", ".join(words.cause(each.cause) for each in causes)
        title = title if len(causes) > 1 else f"{title}: {named}"
        self.table = Table(title, head, rows, self._notes(), spans if len(causes) > 1 else ())

    def _has_same_patients(self, effect: Effect) -> bool:
        found = (each.cells(effect) for each in self.causes)
        patients = [cells.counts[..., 0].sum(axis=-1) for cells in found if cells]
        return all(np.array_equal(own, patients[0]) for own in patients)

    def _is_chosen(self, effect: Effect) -> bool:
        """Whether some cause has it. A penalty may have left it out."""
        return any(
            each.summary.get("selected", pd.Series(True, effect.terms)).reindex(effect.terms).any()
            for each in self.causes
        )

    def _head(self) -> tuple[list[str], list[str]]:
        patients = self._counted
        head = ["Characteristic", *[patients] * (self.counted and self.shared)]
        spans = [""] * len(head)
        for each in self.causes:
            kind = "CrI" if "coef_draws" in each.data else "CI"
            name = _SHORT[each.ratio] + f" ({100 * self.level:g}% {kind})" * (
                "lower" in each.summary
            )
            own = [*[patients] * (not self.shared), "Events"] * self.counted
            own += (
                [name]
                if each.crude is None
                else [f"{how} {name}".replace(" (", "\n(") for how in ("Crude", "Adjusted")]
            )
            own += ["p"] * each.tested
            head += own
            # Neighbours with one name would be merged.
            cause = self.words.cause(each.cause)
            spans += [cause + " " * (spans[-1] == cause)] * len(own)
        return head, spans

    def _rows(self, effect: Effect) -> list[Row]:
        lines = self._lines(effect)
        if len(lines) == 1 and not lines[0].label:
            if not self._is_named(effect, lines[0]):
                return []
            return [Row([effect.label, *self._cells(effect, lines[0], True)], heading=True)]
        whole = Line("", "", (None,) * len(effect.factors)) if effect.curve else None
        named = [line for line in lines if self._is_named(effect, line)]
        rows = [Row([effect.label, *self._cells(effect, whole, True)], heading=True)]
        rows += [Row([line.label, *self._cells(effect, line, False)], 1) for line in named]
        return rows + [Row(["Other levels", WITHHELD], 1)] * (len(named) < len(lines))

    def _lines(self, effect: Effect) -> list[Line]:
        """A 0 or 1 whose values have labels is shown as a factor."""
        (line, *more), name = effect.lines or [Line("?", None)], effect.source
        labels = [self.words.level(name, value) for value in (0, 1)]
        cells = (each.cells(effect) for each in self.causes)
        if more or line.label or labels == ["0", "1"] or not any(c and c.is_flag(0) for c in cells):
            return effect.lines
        return [Line(labels[0], None, (0,)), line._replace(label=labels[1], cell=(1,))]

    def _is_named(self, effect: Effect, line: Line) -> bool:
        """Whether enough patients have a line's level, or its code, for its name to be released."""
        for each in self.causes:
            cells = each.cells(effect)
            patients = 0.0 if cells is None else cells.thinnest(line.cell)
            if effect.key in each.effects and not self.control.enough(patients):
                secret = line.label or re.search("[=<>]|^codes", effect.source)
                self.control.say(
                    f"Rare levels of {effect.label}, with their names."
                    if line.label
                    else "A covariate or code that few patients have"
                    + (", with its name." if secret else f": {effect.label}.")
                )
                return False
        return True

    def _cells(self, effect: Effect, line: Line | None, heading: bool) -> list[str]:
        found, patients = [], []
        for each in self.causes:
            has, counts = effect.key in each.effects, self._counts(each, effect, line)
            patients.append(counts[0])
            found += counts[self.shared :] * self.counted
            for crude in [True, False][each.crude is None :]:
                found.append(
                    self._estimate(each, effect, line, crude) if has else ABSENT * bool(line)
                )
            if each.tested:
                tested = heading and has
                known = tested and self._is_supported(each, effect, None)
                found.append(numbers.p_value(each.p(effect)) if known else WITHHELD * tested)
        return [next(filter(None, patients), "")] * (self.counted and self.shared) + found

    def _counts(self, each: Ratios, effect: Effect, line: Line | None) -> list[str]:
        if line is None or (cells := each.cells(effect)) is None or each.counts is None:
            return ["", ""]
        if line.term and any(
            j is None and c.is_factor for j, c in zip(line.cell, cells.classes, strict=True)
        ):
            return ["", ""]  # A contrast of several levels has no patients of its own.
        period, column = line.period, each.counts.column(each.cause)
        own = cells.at(line.cell, period)[[0, column]]
        shown = self.control.counts(own)
        if len(line.cell) == 1 and (line.cell[0] is not None or cells.is_flag(0)):
            size = 2 if cells.classes[0].values else cells.classes[0].size
            levels = np.array([cells.at((j,), period)[[0, column]] for j in range(size)])
            place = 1 if line.cell[0] is None else line.cell[0]
            shown = np.array([self.control.parts(counts)[place] for counts in levels.T])
        # Patients pass through the levels of a function of time, as they do through periods.
        passing = period is not None or any(
            c.time and (c.is_factor or cells.is_flag(j)) for j, c in enumerate(cells.classes)
        )
        if self.control and self._counted == "Rows":
            shown[0] = np.nan
        elif not passing and not self.control.enough(own[0] - own[1]):
            shown[1] = np.nan  # It would say that nearly everyone with this level had the event.
        if np.isnan(shown).any():
            self.control.say(f"Small counts of {effect.label}.")
        return [
            numbers.count(shown[0], WITHHELD) * (not passing),
            numbers.count(shown[1], WITHHELD),
        ]

    def _estimate(self, each: Ratios, effect: Effect, line: Line | None, crude: bool) -> str:
        if line is None or line.term == "":
            return ""
        if line.term is None:
            return "Reference"
        if not self._is_supported(each, effect, line):
            self.control.say(f"Ratios of {effect.label} that rest on too few events.")
            return WITHHELD
        if (values := each.estimate(line.term, crude)) is None:
            unfitted = len(effect.factors) > 1 or effect.factors == (CODES,)
            return ABSENT if crude and unfitted else _NO_ESTIMATE
        if not crude:
            shown = np.round(values, numbers.ratio_decimals(values))
            self.drawn.append((each.cause, *effect.placed(line), *shown))
        return numbers.ratio(values)

    def _is_supported(self, each: Ratios, effect: Effect, line: Line | None) -> bool:
        """Whether every cell that a line compares has enough events. None is the whole effect."""
        return not self.control or bool(self.control.enough(each.fewest_events(effect, line)))

    def _notes(self) -> list[str]:
        first, effects = self.causes[0], self.effects
        names = {f"{_SHORT[e.ratio]}, {ratio_name(e.ratio).lower()}": 0 for e in self.causes}
        kind = "CrI, credible" if "coef_draws" in first.data else "CI, confidence"
        cells = first.counts.cells if first.counts else {}
        lone = [e.source for e in effects if len(e.factors) == 1 and len(self._lines(e)) == 1]
        applies = {
            "tests": first.tested,
            "flags": any(source in cells and cells[source].is_flag(0) for source in lone),
            "interactions": any(len(effect.factors) > 1 for effect in effects),
            "curves": any(effect.curve for effect in effects),
            "crude": first.crude is not None,
            "bootstrap": first.bootstrap,
            "penalty": "selected" in first.summary,
            "imputed": "imputations" in first.data.attrs,
            "uncounted": not self.counted,
        }
        return [
            "; ".join([*names, *[f"{kind} interval"] * ("lower" in first.summary)]) + ".",
            *(_NOTES[name] for name in _NOTES if applies[name]),
            *([self.control.note] if self.control else self._figures()),
        ]

    def _figures(self) -> Iterator[str]:
        """The notes that hold numbers."""
        for each in self.causes:
            cause = self.words.cause(each.cause)
            if each.counts:
                size, events = each.counts.total[[0, each.counts.column(each.cause)]]
                yield (
                    f"{cause}: {numbers.count(events)} events in {numbers.count(size)} "
                    f"{self._counted.lower()}."
                )
            tests = each.data.periods_p.to_series().dropna() if "periods_p" in each.data else {}
            for key, p in tests.items():
                yield (
                    f"Test of one ratio of {self.words.column(key)} in all periods: "
                    f"{numbers.p_equals(p)}."
                )

    @property
    def _counted(self) -> str:
        reading = json.loads(self.causes[0].data.attrs.get("reading", "{}"))
        return "Rows" if reading.get("start_stop") else "Patients"
