"""The text of a config as plain values, with the line of every key."""

import codecs
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from riskset.pipelines.errors import OptionError

_MOST_BYTES = 4_000_000
_MOST_VALUES = 1_000_000
_MOST_DEPTH = 50
# The marks of UTF-32 come first, because one starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages leave in pasted text, and YAML would read as part of a value.
_PITFALLS = {
    r"^```": "is a Markdown fence. Remove it",
    r"^ *\t\s*[^\s#]": "is indented with a tab. Use spaces",
    r"^[^#]*(^|[\s\[{,])[“”„‘’]": "has a curly quote. Use \" or '",
    r"^[^#'\"]*[:\[,{]\s*[−–][\d.]": "has a dash for a minus sign. Use -",
}


class Document:
    """A YAML 1.2 file, so `no` is a word, `1e-3` is a number, and a repeated key is an error."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = self._text()
        try:
            with warnings.catch_warnings(action="ignore"):
                self._root = YAML(typ="safe", pure=True).compose(text)
                self._count_values(self._root, {}, 0)
                self.values = YAML(typ="safe", pure=True).load(text)
        except RecursionError:
            raise self._too_deep() from None
        except MarkedYAMLError as error:
            raise OptionError(f"{path.name}, {_explain(error)}") from None
        except (YAMLError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            raise OptionError(f"{path.name} is not a YAML file: {reason}.") from None
        if not isinstance(self.values, dict):
            raise OptionError(
                f"{path.name} holds no settings. `riskset init COHORT` writes some to start from."
            )

    def locate(self, keys: Sequence[Any]) -> str:
        """The file, and the line of the deepest of the nested `keys` that it has."""
        node: Node = self._root
        line = None
        for key in keys:
            if isinstance(node, MappingNode):
                found = [(name, value) for name, value in node.value if name.value == str(key)]
            elif isinstance(node, SequenceNode) and isinstance(key, int):
                found = [(item, item) for item in node.value[key : key + 1]]
            else:
                break
            if found:
                line, node = found[0][0].start_mark.line + 1, found[0][1]
        return self.path.name if line is None else f"{self.path.name}, line {line}"

    def _count_values(self, node: Node, known: dict[int, int], depth: int) -> int:
        """The size of `node` with its aliases written out, which a few lines can make vast."""
        if depth > _MOST_DEPTH:
            raise self._too_deep()
        if id(node) not in known:
            inside = node.value if isinstance(node, SequenceNode) else []
            if isinstance(node, MappingNode):
                inside = [each for pair in node.value for each in pair]
            known[id(node)] = 1 + sum(self._count_values(each, known, depth + 1) for each in inside)
        if known[id(node)] > _MOST_VALUES:
            raise OptionError(
                f"{self.path.name} holds more than {_MOST_VALUES:,} values, with each alias "
                "written out. Put long lists of profiles in a file."
            )
        return known[id(node)]

    def _too_deep(self) -> OptionError:
        return OptionError(
            f"{self.path.name} is nested more than {_MOST_DEPTH} levels deep, or has an alias "
            "inside its own anchor."
        )

    def _text(self) -> str:
        try:
            with self.path.open("rb") as file:
                content = file.read(_MOST_BYTES + 1)
        except OSError as error:
            raise OptionError(f"Cannot read the config {self.path}: {error.strerror}.") from None
        if len(content) > _MOST_BYTES:
            raise OptionError(
                f"{self.path.name} is over {_MOST_BYTES // 10**6} MB, the limit of a config. If it "
                "is the cohort, `riskset init` writes a config for it. Put long lists of profiles "
                "in a file."
            )
        marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
        try:
            text = content.decode(next(marked, "utf-8-sig"))
        except UnicodeDecodeError as error:
            number = content.count(b"\n", 0, error.start) + 1
            raise OptionError(
                f"{self.path.name}, line {number}, is not UTF-8 text. Save the file as UTF-8."
            ) from None
        if "\0" in text:
            raise OptionError(f"{self.path.name} is not UTF-8 text. Save the file as UTF-8.")
        lines = re.split(r"\r\n?|\n", text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a"))
        for number, line in enumerate(lines, 1):
            for pattern, problem in _PITFALLS.items():
                if re.search(pattern, line):
                    raise OptionError(f"{self.path.name}, line {number}, {problem}.")
        return "\n".join(line.replace("\t", " ").rstrip() for line in lines)


def _explain(error: MarkedYAMLError) -> str:
    mark = error.problem_mark or error.context_mark
    where = f"line {mark.line + 1}"
    if isinstance(error, DuplicateKeyError):
        key = str(error.problem).partition(" with value")[0].removeprefix("found duplicate key ")
        return f"{where}: the key {key} is repeated. Remove or rename one."
    if "'`'" in str(error.problem):
        return f'{where}: a value that starts with a backtick needs quotes around it: "`a b` + c".'
    if error.context_mark and error.context_mark.line != mark.line:
        where += f" (or from line {error.context_mark.line + 1})"
    return f"{where}: {error.problem or error.context}. Check the indentation, quotes and brackets."
