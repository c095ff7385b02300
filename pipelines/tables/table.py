"""A table of finished text, which shows itself in a terminal, a notebook or a file."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib import import_module
from importlib.resources import files
from itertools import groupby
from os import PathLike
from typing import NamedTuple

import pandas as pd


class Row(NamedTuple):
    """A row's text. It is indented by its `depth`, and a `heading` is bold."""

    cells: Sequence[str]
    depth: int = 0
    heading: bool = False


def style_sheet() -> str:
    """The CSS of `Table.html`."""
    return (files(__package__) / "table.css").read_text("utf-8")


@dataclass(frozen=True, repr=False)
class Table:
    """A table for a paper. `save` writes it, and `to_frame` gives its text as a DataFrame.

    Attributes:
        title: Its caption.
        head: The name of each column, in which a line break is kept.
        rows: Its rows. A short one is filled with empty cells.
        notes: What stands under it.
        spans: The name that stands above each column and its equal neighbours, if any has one.
        labels: How many columns name the rows, and so are set to the left.
    """

    title: str
    head: Sequence[str]
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    spans: Sequence[str] = ()
    labels: int = 1

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as .docx, .xlsx, .html, .tex or .csv, by the end of its name."""
        # Looked up late, since the writers are built on this class.
        import_module(f"{__package__}.files").save_tables([self], path)

    def to_frame(self) -> pd.DataFrame:
        """The text, with the first column as the index."""
        names = [name.replace("\n(", " (").replace("\n", ", ") for name in self.head]
        names = [f"{s}: {n}" if s else n for s, n in zip(self.spans, names, strict=False)] or names
        rows = [["  " * row.depth + row.cells[0], *row.cells[1:]] for row in self.filled()]
        frame = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], names[1:])
        return frame.rename_axis(names[0])

    def filled(self) -> Iterator[Row]:
        """The rows, each with all its cells."""
        for row in self.rows:
            yield row._replace(cells=[*row.cells, *[""] * (len(self.head) - len(row.cells))])

    def spanners(self) -> list[tuple[str, int, int]]:
        """The name of each run of `spans`, with its first column and its width."""
        runs = [
            (name, list(own))
            for name, own in groupby(range(len(self.spans)), self.spans.__getitem__)
        ]
        return [(name, own[0], len(own)) for name, own in runs]

    def widths(self) -> list[int]:
        """The characters that each column needs if only its head may wrap."""
        rows = list(self.filled())
        return [
            max(
                *(len(word) + 1 for word in name.split() or [""]),
                *(len(row.cells[j]) + 2 * row.depth * (not j) for row in rows),
                1,
            )
            for j, name in enumerate(self.head)
        ]

    def html(self) -> str:
        """As a piece of a page that has the `style_sheet`."""

        def cell(tag: str, text: str, marks: str = "") -> str:
            return f"<{tag}{marks}>{escape(text).replace(chr(10), '<br>')}</{tag}>"

        spans = "".join(
            cell("th", name, f' colspan="{width}"' + ' class="span"' * bool(name))
            for name, _, width in self.spanners()
        )
        head = "".join(
            cell("th", name, ' scope="col"' + ' class="figure"' * (j >= self.labels))
            for j, name in enumerate(self.head)
        )
        body = []
        for cells, depth, heading in self.filled():
            kind = ' class="heading"' if heading else ' class="inner"' * bool(depth)
            names = "".join(cell("th", text, ' scope="row"') for text in cells[: self.labels])
            body.append(
                f"<tr{kind}>{names}{''.join(cell('td', t) for t in cells[self.labels :])}</tr>"
            )
        return "\n".join(
            [
                f'<div class="riskset-table"><table>{cell("caption", self.title)}',
                f"<thead>{f'<tr>{spans}</tr>' * bool(spans)}<tr>{head}</tr></thead><tbody>",
                *body,
                "</tbody></table>",
                cell("p", " ".join(self.notes)) * bool(self.notes) + "</div>",
            ]
        )

    def _repr_html_(self) -> str:
        return f"<style>{style_sheet()}</style>{self.html()}"

    def __repr__(self) -> str:
        heads = [name.split("\n") for name in self.head]
        height = max(map(len, heads))
        lines = [
            list(own) for own in zip(*([""] * (height - len(h)) + h for h in heads), strict=True)
        ]
        lines += [["  " * row.depth + row.cells[0], *row.cells[1:]] for row in self.filled()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for name, first, count in self.spanners():
            widths[first] += max(
                0, len(name) + 2 - sum(w + 2 for w in widths[first : first + count])
            )
        text = [
            "  ".join(
                (own.ljust if j < self.labels else own.rjust)(width)
                for j, (own, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        ]
        spans = "  ".join(
            (f" {name} " if name else "").center(
                sum(widths[j : j + n]) + 2 * n - 2, "─" if name else " "
            )
            for name, j, n in self.spanners()
        )
        notes = textwrap.wrap(" ".join(self.notes), max(len(text[0]), 80))
        return "\n".join(
            line.rstrip() for line in (self.title, *[spans] * bool(spans), *text, *notes)
        )
