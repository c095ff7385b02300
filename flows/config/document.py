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
                self.values = YAML(typ="safe", pure=True).load(text)
                self._root = YAML(typ="safe", pure=True).compose(text)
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

    def _text(self) -> str:
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise OptionError(f"Cannot read the config {self.path}: {error.strerror}.") from None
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
