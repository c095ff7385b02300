"""The most that is read. Each limit is far above real cohorts, and is checked before the work."""

MOST_FILES = 1_000_000
MOST_COLUMNS = 100_000
MOST_LINE_BYTES = 2**24
# Workbooks, and SAS, Stata and SPSS files, are held whole by one process.
MOST_WHOLE_BYTES = 2**34
MOST_WORKBOOK_BYTES = 2**32
MOST_SHEET_CELLS = 200_000_000
MOST_CONDITIONS = 10_000
MOST_LABELS = 50_000_000
MOST_PROFILES = 10_000_000
