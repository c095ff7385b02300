"""The manual's pages, and their fenced blocks.

A comment on the line above a block says how to treat it:

    <!-- skip: why -->     it cannot run in a test
    <!-- file: name -->    the reader saves it under that name
"""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [
    "README.md",
    *sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md")),
]

FENCED = re.compile(
    r"^(?: *<!-- (?P<mark>skip|file): (?P<detail>[^\n]+) -->\n)?"
    r" *```(?P<language>\w*)\n(?P<text>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    language: str
    text: str
    line: int
    file: str | None


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """The blocks that are not marked to be skipped, in order."""
    source = read(page)
    return [
        Block(
            found["language"],
            textwrap.dedent(found["text"]),
            source.count("\n", 0, found.start("text")) + 1,
            found["detail"],
        )
        for found in FENCED.finditer(source)
        if found["mark"] != "skip"
    ]


def having(language):
    return [page for page in PAGES if any(each.language == language for each in blocks(page))]
