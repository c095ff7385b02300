"""The docs' table of variables."""

import re

from riskset.pipelines.results.variables import VARIABLES

# The page explains these once, for all the variables that have them.
_DERIVED = re.compile(r"^(subgroup_(?!size)|pooled_)|_(lower|upper)$|(?<!^risk)_difference")
_HEADER = "| Variable | Dimensions | Meaning |\n|---|---|---|\n"


def with_variables(page: str) -> str:
    """`page`, which ends in the table of variables, with that table made anew."""
    rows = (
        "| `{}` | {} | {} |\n".format(name, ", ".join(dims), meaning.replace("|", r"\|"))
        for name, (dims, meaning) in VARIABLES.items()
        if not _DERIVED.search(name)
    )
    return page.partition(_HEADER)[0] + _HEADER + "".join(rows)
