"""Tables as Word, Excel, HTML, LaTeX and CSV files. In each, a user's text stays text."""

import csv
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

from riskset.pipelines.errors import OptionError, listing
from riskset.pipelines.tables.table import Row, Table, style_sheet

# The characters that a column of names gets before it wraps, and those that fit across a page.
NAME_WIDTH, PAGE_WIDTH = 38, 100
_TEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\textquotedbl{}"}
    | {"[": "{[}", "*": "{*}", "-": "-{}", "–": "--", "−": "$-$", "×": r"$\times$", "\n": " "}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$", "λ": r"$\lambda$", "μ": r"$\mu$"}
)


def save_tables(tables: Sequence[Table], path: str | PathLike[str]) -> None:
    """Write `tables` to one file, of the kind that its name ends in."""
    target = Path(path).expanduser()
    if (write := _WRITERS.get(target.suffix.lower())) is None:
        raise OptionError(f"The name of a table's file must end in one of {listing(_WRITERS)}.")
    content = write(tables)
    try:
        target.write_bytes(content)
    except OSError as error:
        raise OptionError(f"Cannot write {target}: {error.strerror}.") from None


def inert(cell: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def printable(text: str) -> str:
    """`text` without the control characters that XML and TeX refuse."""
    return re.sub("[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def _csv(tables: Sequence[Table]) -> bytes:
    text = io.StringIO()
    for table in tables:
        frame = table.to_frame()
        rows = [[frame.index.name, *frame.columns], *frame.itertuples()]
        csv.writer(text).writerows([inert(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the mark to read UTF-8.


def _html(tables: Sequence[Table]) -> bytes:
    return (
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f"<title>{escape(tables[0].title)}</title>\n"
        f"<style>body {{ font-family: system-ui, sans-serif; }}\n{style_sheet()}</style>\n"
        + "\n".join(table.html() for table in tables)
        + "\n</html>\n"
    ).encode(errors="replace")


def _tex(tables: Sequence[Table]) -> bytes:
    def tex(text: str) -> str:
        return printable(text).translate(_TEX)

    lines = [r"% Needs \usepackage{booktabs,longtable} and \usepackage[T1]{fontenc}."]
    for table in tables:
        widths, spanners = table.widths(), table.spanners()
        first = "l" if widths[0] <= NAME_WIDTH else rf"p{{{NAME_WIDTH // 2}em}}"
        columns = first + "l" * (table.labels - 1) + "r" * (len(widths) - table.labels)
        heads = [
            rf"\shortstack[{'lr'[j >= table.labels]}]{{"
            + r"\\".join(map(tex, wrapped(name, width)))
            + "}"
            for j, (name, width) in enumerate(zip(table.head, widths, strict=True))
        ]
        size = r"\small" if sum(widths) < 65 else r"\footnotesize\setlength{\tabcolsep}{3pt}"
        lines += ["% It is wide, so set it on a landscape page."] * (sum(widths) > PAGE_WIDTH - 15)
        lines += [
            "{" + size,
            rf"\begin{{longtable}}{{{columns}}}",
            rf"\caption{{{tex(table.title)}}}\\",
        ]
        lines.append(r"\toprule")
        if spanners:
            lines.append(
                " & ".join(rf"\multicolumn{{{n}}}{{c}}{{{tex(s)}}}" for s, _, n in spanners)
                + r" \\"
            )
            lines += [rf"\cmidrule(lr){{{j + 1}-{j + n}}}" for s, j, n in spanners if s]
        lines += [" & ".join(heads) + r" \\", r"\midrule", r"\endhead"]
        for cells, depth, heading in table.filled():
            name, *rest = map(tex, cells)
            name = rf"\textbf{{{name}}}" if heading else r"\quad " * depth + name
            lines.append(" & ".join([name, *rest]) + r" \\")
        lines += [
            r"\bottomrule",
            r"\end{longtable}",
            rf"\noindent {tex(' '.join(table.notes))}\par}}",
        ]
    return "\n".join([*lines, ""]).encode(errors="replace")


def wrapped(head: str, width: int) -> list[str]:
    """The lines of a column's head."""
    return [line for part in head.split("\n") for line in textwrap.wrap(part, max(width, 10))]


def _xlsx(tables: Sequence[Table]) -> bytes:
    from xlsxwriter import Workbook

    content = io.BytesIO()
    with Workbook(content, {"in_memory": True}) as book:
        for number, table in enumerate(tables, 1):
            _write_sheet(book, book.add_worksheet(f"Table {number}"), table)
    return content.getvalue()


def _write_sheet(book: Any, sheet: Any, table: Table) -> None:
    def write(row: int, column: int, text: str, width: int = 1, **look: Any) -> None:
        side = "left" if column < table.labels else "right"
        own = book.add_format({"num_format": "@", "align": side, "valign": "top"} | look)
        if width > 1:
            sheet.merge_range(row, column, row, column + width - 1, "", own)
        sheet.write_string(row, column, printable(text), own)

    widths = [min(width, 60) for width in table.widths()]
    write(0, 0, table.title, bold=True)
    for name, column, width in table.spanners():
        write(1, column, name, width, bold=True, top=1, align="center", bottom=int(bool(name)))
    top = 1 + bool(table.spans)
    for j, name in enumerate(table.head):
        write(top, j, name, bold=True, text_wrap=True, valign="bottom", bottom=1, top=int(top == 1))
        sheet.set_column(j, j, max(widths[j], 10) + 2)
    for i, (cells, depth, heading) in enumerate(table.filled(), 1):
        for j, text in enumerate(cells):
            own = {} if j else {"bold": heading, "indent": depth, "text_wrap": True}
            write(top + i, j, text, bottom=int(i == len(table.rows)), **own)
    for i, note in enumerate(table.notes, top + len(table.rows) + 1):
        write(i, 0, note, font_size=9)
    sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
    sheet.hide_gridlines(2)
    sheet.freeze_panes(top + 1, 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _docx(tables: Sequence[Table]) -> bytes:
    from docx import Document

    document, content = Document(), io.BytesIO()
    document.core_properties.author = document.core_properties.comments = ""
    for number, table in enumerate(tables):
        _add_to_document(
            document, document.add_section() if number else document.sections[0], table
        )
    document.save(content)
    return content.getvalue()


def _add_to_document(document: Any, page: Any, table: Table) -> None:
    """On A4, turned if need be, in type that keeps each figure on one line."""
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH as ALIGN
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Mm, Pt

    def element(parent: Any, tag: str, **values: Any) -> Any:
        parent.append(OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in values.items()}))
        return parent[-1]

    def write(paragraph: Any, text: str, points: float, bold: bool = False, gap: float = 1) -> Any:
        run, look = paragraph.add_run(printable(text)), paragraph.paragraph_format
        run.bold, run.font.size, run.font.name = bold, Pt(points), "Arial"
        look.space_before, look.space_after, look.line_spacing = Pt(gap), Pt(gap), 1
        return look

    def rule(cell: Any, *sides: str) -> None:
        borders = element(cell._tc.get_or_add_tcPr(), "tcBorders")
        for side in sides:
            element(borders, side, val="single", sz=6)

    needed = [min(width, NAME_WIDTH) + 2.5 for width in table.widths()]
    turned = min(needed[0], 24) + sum(needed[1:]) > PAGE_WIDTH + 15
    page.orientation = WD_ORIENT.LANDSCAPE if turned else WD_ORIENT.PORTRAIT
    page.page_width, page.page_height = map(Mm, (297, 210) if turned else (210, 297))
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    room = page.page_width - Mm(40)
    # A character takes about half its size. Names give way before the type gets small.
    needed[0] = max(min(needed[0], 22), min(needed[0], room / Pt(4.2) - sum(needed[1:])))
    size = max(5, int(2 * min(9, room / Pt(0.52) / sum(needed))) / 2)
    each = min(room / sum(needed), Pt(0.7 * size))
    write(document.add_paragraph(), table.title, 10, True, 4).keep_with_next = True
    heads = 1 + bool(table.spans)
    grid = document.add_table(heads + len(table.rows), len(needed))
    grid.autofit = False
    margins = OxmlElement("w:tblCellMar")
    grid._tbl.tblPr.find(qn("w:tblLayout")).addnext(margins)
    for side in "left", "right":
        element(margins, side, w=60, type="dxa")
    for column, width in zip(grid.columns, needed, strict=True):
        column.width = int(each * width)
    lines = [*[None] * (heads - 1), Row(table.head, heading=True), *table.filled()]
    for i, (row, line) in enumerate(zip(grid.rows, lines, strict=True)):
        for tag in ["cantSplit", "tblHeader"][: 1 + (i < heads)]:
            element(row._tr.get_or_add_trPr(), tag)
        cells = row.cells
        for cell, width in zip(cells, needed, strict=True):
            cell.width = int(each * width)
        for name, j, count in table.spanners() if line is None else ():
            cell = cells[j].merge(cells[j + count - 1])
            write(cell.paragraphs[0], name, size, True).alignment = ALIGN.CENTER
            rule(cell, "top", *["bottom"] * bool(name))
        for j, (cell, text) in enumerate(zip(cells, line.cells, strict=True) if line else ()):
            assert line is not None
            look = write(
                cell.paragraphs[0],
                text or "\N{NO-BREAK SPACE}",
                size,
                line.heading and (i < heads or not j),
            )
            look.alignment = ALIGN.LEFT if j < table.labels else ALIGN.RIGHT
            look.left_indent = Pt(9 * line.depth * (not j))
            look.keep_with_next = line.heading or i == len(lines) - 1
            if i in (heads - 1, len(lines) - 1):
                rule(cell, *["top"] * (not i), "bottom")
            if i < heads:
                element(cell._tc.get_or_add_tcPr(), "vAlign", val="bottom")
    write(document.add_paragraph(), " ".join(table.notes), 8, gap=4)


_WRITERS: dict[str, Callable[[Sequence[Table]], bytes]] = {
    ".docx": _docx,
    ".xlsx": _xlsx,
    ".html": _html,
    ".tex": _tex,
    ".csv": _csv,
}
