"""The docs' table of variables. Run this module with the path of docs/store.md to rewrite it."""

import sys
from pathlib import Path

from riskset.pipelines.results.variables import VARIABLES

_HEADER = "| Variable | Dimensions | Meaning |\n|---|---|---|\n"


def with_variables(page: str) -> str:
    """`page`, which ends in the table of variables, with that table made anew."""
    rows = (
        "| `{}` | {} | {} |\n".format(name, ", ".join(dims), meaning.replace("|", r"\|"))
        for name, (dims, meaning) in VARIABLES.items()
    )
    return page.partition(_HEADER)[0] + _HEADER + "".join(rows)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_variables(path.read_text(encoding="utf-8")), encoding="utf-8")
