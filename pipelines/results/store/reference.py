"""The docs' table of variables."""

from riskset.pipelines.results.variables import VARIABLES

_HEADER = "| Variable | Dimensions | Meaning |\n|---|---|---|\n"


def with_variables(page: str) -> str:
    """`page`, which ends in the table of variables, with that table made anew."""
    rows = (
        "| `{}` | {} | {} |\n".format(name, ", ".join(dims), meaning.replace("|", r"\|"))
        for name, (dims, meaning) in VARIABLES.items()
    )
    return page.partition(_HEADER)[0] + _HEADER + "".join(rows)
