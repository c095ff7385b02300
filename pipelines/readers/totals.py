"""The row of totals that people put under a table, which would pass for a patient."""

import re
from collections.abc import Sequence

from riskset.pipelines.readers.files import File
from riskset.pipelines.readers.spelling import looks_numeric

TOTAL = r"(?i:(grand |sub)?totals?|sum|summe|gesamt|totaal|totale|mean|average)"
_LABEL = re.compile(rf"{TOTAL}:?( *\(.*\))?")


def check_last_row(
    file: File, above: Sequence[Sequence[str]], last: Sequence[str], row: int
) -> None:
    """Refuse a `last` row that starts with a word such as Total, unless that may be a level."""
    cells = [cell.strip() for cell in last]
    at = next((j for j, cell in enumerate(cells) if cell), 0)
    if not above or not _LABEL.fullmatch(cells[at]):
        return
    columns = [[each[j].strip() for each in above if j < len(each)] for j in range(len(cells))]
    own = [cell for cell in columns[at] if cell]
    no_levels = len(set(own)) == len(own) or all(map(looks_numeric, own))
    gaps = any(not cell and all(column) for cell, column in zip(cells, columns, strict=True))
    if cells[at] not in own and (no_levels or gaps):
        raise file.fault(f"Row {row:,} of a file, its last, looks like a row of totals. Remove it.")
