"""What untyped text holds, settled over a whole column. What has two readings is never guessed."""

from collections.abc import Collection, Mapping

from riskset.pipelines.errors import DataError
from riskset.pipelines.execution.parts import Parts
from riskset.pipelines.readers.columns import Field, texts
from riskset.pipelines.readers.source import RawPartition, Source
from riskset.pipelines.readers.spelling import (
    DATE_STYLES,
    NUMBER_STYLES,
    Spelling,
    merged,
    spell,
    stray_error,
)

STYLES = (*NUMBER_STYLES, *DATE_STYLES)
# With more distinct values than this, a column of numbers is a measurement and not a code.
MANY_VALUES = 20
_FEW_WORDS = 3


def settle(
    source: Source,
    names: Mapping[str, str],
    *,
    measures: Collection[str] = (),
    keys: Collection[str] = (),
    partitions: int | None = None,
) -> tuple[dict[str, Field], list[DataError]]:
    """The fields of the columns that can be read, and the faults of the others.

    `measures` must hold numbers or dates, even if they are typed as text. `keys` are ids, which
    are whole numbers or else text. `partitions` limits the look to the first partitions.
    """
    fields, faults = {}, []
    for ours, name in names.items():
        try:
            fields[ours] = source.field(name)
        except DataError as fault:
            faults.append(fault)
    unsure = {
        name: field._replace(spelled=True, na=_na(field, name in measures))
        for name, field in fields.items()
        if field.spelled or (field.kind == "text" and name in measures)
    }
    if not unsure:
        return fields, faults
    parts = source.partitions(
        {name: names[name] for name in unsure}, source.rows_per_partition(len(unsure))
    )
    found = Parts(parts[:partitions]).collect(_spell, unsure)
    spellings = {name: merged([part[name] for part in found]) for name in unsure}
    valued = {
        name: spelling
        for name, spelling in spellings.items()
        if name in measures or not _holds_labels(fields[name], spelling)
    }
    decimal = _decimal_style(valued, source.decimal_style)
    for name, spelling in spellings.items():
        own = fields.pop(name)
        try:
            if name in keys:
                na = unsure[name].na if spelling.whole else own.na
                fields[name] = own._replace(whole=spelling.whole, na=na)
            elif name not in measures and _holds_labels(own, spelling):
                fields[name] = own._replace(quoted=True)
            else:
                field = _field(name, spellings, decimal, name in measures)
                fields[name] = own if field.kind == "text" else field
        except DataError as fault:
            faults.append(fault)
    return fields, faults


def _na(field: Field, measure: bool) -> str:
    """What `NA` is taken for while it is not known whether a column holds numbers."""
    return "text" if field.na == "text" and not measure else "missing"


def _holds_labels(field: Field, spelling: Spelling) -> bool:
    """Whether the source marks a column as text, by its quotes, its type or a leading zero."""
    if spelling.cells and spelling.fitting(DATE_STYLES) and not field.declared:
        return False  # Text is the only form that such a source has for a date.
    if "," in spelling.marks and spelling.distinct > MANY_VALUES and not field.declared:
        return False  # Numbers such as 12,5 often end up as text, and are never codes.
    if field.quoted:
        return spelling.cells > 0 or field.na == "unsure"
    return spelling.padded and bool(spelling.fitting(NUMBER_STYLES))


def _spell(partition: RawPartition, fields: Mapping[str, Field]) -> dict[str, Spelling]:
    raw, places = partition.read(), partition.places
    return {name: spell(texts(raw[name], field), places) for name, field in fields.items()}


def _decimal_style(spellings: Mapping[str, Spelling], at_start: str | None) -> str | None:
    """The decimal mark, from whole columns that have one reading and from the file's first rows."""
    fitting = [spelling.fitting(("point", "comma")) for spelling in spellings.values()]
    shown = {styles[0] for styles in fitting if len(styles) == 1} | {at_start} - {None, "unknown"}
    return "unknown" if len(shown) > 1 else next(iter(shown), at_start)


def _field(name: str, all_of: Mapping[str, Spelling], decimal: str | None, measure: bool) -> Field:
    spelling = all_of[name]
    if not spelling.cells:
        return Field("empty")
    if styles := spelling.fitting(NUMBER_STYLES):
        style = _number_style(name, spelling, styles, decimal)
        return Field("number", spelled=True, style=style)
    if styles := spelling.fitting(DATE_STYLES):
        if 0 < spelling.zoned < spelling.cells:
            raise DataError(
                f"Only some dates of `{name}` have a time zone. Give it to all or none."
            )
        style = _date_style(name, styles, all_of)
        return Field("date", zoned=spelling.zoned > 0, spelled=True, style=style)
    _, misfit = spelling.nearest(STYLES)
    strays = 2 * misfit.cells <= spelling.cells and len(misfit.examples) <= _FEW_WORDS
    if measure or (strays and spelling.distinct > MANY_VALUES):
        raise stray_error(name, spelling, STYLES)
    return Field("text", spelled=True)


def _number_style(name: str, spelling: Spelling, styles: list[str], decimal: str | None) -> str:
    if len(styles) == 1 or not spelling.marks:
        return styles[0]
    if decimal in styles or (decimal is None and spelling.marks == {"."}):
        return decimal or "point"
    example = "1,234" if "," in spelling.marks else "1.234"
    raise DataError(
        f"`{name}` has numbers written like {example}, which may be thousands or decimals. Save"
        " the file with commas between cells, decimal points, and no thousands separators."
    )


def _date_style(name: str, styles: list[str], all_of: Mapping[str, Spelling]) -> str:
    # A file writes all its dates one way, so one column may settle the order for the others.
    others = [other.fitting(DATE_STYLES) for other in all_of.values()]
    orders = {other[0] for other in others if len(other) == 1} - {"ymd"}
    if len(orders) > 1:
        raise DataError(
            f"`{name}` and another column have day and month in different orders. Write all dates"
            " with the year first, as in 2024-02-01."
        )
    if len(styles) > 1:
        styles = list(orders & set(styles))
    if len(styles) != 1:
        raise DataError(
            f"The dates of `{name}` can be read with the day first or the month first. Write them"
            " with the year first, as in 2024-02-01."
        )
    return styles[0]
