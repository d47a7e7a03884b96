"""The syntax of an Abaqus input file: keywords with their options and data, through all included files."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes.raw import check_size, load, parse_numbers
from ouu_torch.text import decode, listed, plain

_MAX_FILES = 1000
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_INCLUDE = re.compile(r"^[ \t]*\*inc[lude]*[ \t]*,[ \t]*in[put]*[ \t]*=(.*)", re.MULTILINE | re.IGNORECASE)
# A keyword's line goes on after a final comma, if options follow.
_KEYWORD = re.compile(
    r"^[ \t]*\*(.*(?:(?<=,)\n(?=.*=|[ \t]*gen[erat]*\b)(?![ \t]*\*).*)*)", re.MULTILINE | re.IGNORECASE
)
# The keywords that are read, each with the options that it may have.
_READ = {
    "node": "nset input system",
    "element": "type elset input",
    "nset": "nset elset generate instance internal unsorted",
    "elset": "elset generate instance internal unsorted",
    "surface": "name type internal trim property",
    "part": "name",
    "instance": "name part",
    "endpart": "",
    "endinstance": "",
}
# These join, move or remove parts of the mesh.
_NOT_APPLIED = ("tie", "mpc", "equation", "embeddedelement", "modelchange", "imperfection", "symmetricmodelgeneration")


@dataclass(frozen=True)
class Card:
    """A `keyword` and the keys of its `options` are in lower case and without blanks. `data` are its lines."""

    keyword: str
    options: dict[str, str]
    data: str

    def option(self, key: str) -> str:
        if key not in self.options:
            raise ValueError(f"a *{self.keyword} lacks its option {key}")
        return self.options[key]

    def rows(self) -> list[list[str]]:
        lines = (line.strip().rstrip(",") for line in self.data.splitlines())
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines if line]

    def integers(self) -> np.ndarray:
        return parse_numbers(self.data.replace(",", " "), np.int64)


def read_cards(path: Path) -> Iterator[Card]:
    """With keywords and options spelled out. Those that could matter and are not understood get a warning."""
    files, ignored = _Files(path), []
    _, *pieces = _KEYWORD.split(files.text(path))
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        word, *settings = line.split(",")
        keyword, options = _spelled_out(_key(word), _READ, least=3), {}
        known = _READ.get(keyword, "").split()
        for key, _, value in (setting.partition("=") for setting in settings if setting.strip()):
            options[_spelled_out(_key(key), known)] = value.strip().strip('"')
        if keyword in _READ:
            ignored += [f"{key.upper()} of *{keyword.upper()}" for key in options if key not in known]
        elif keyword in _NOT_APPLIED or difflib.get_close_matches(keyword, [*_READ, "include"], 1, 0.8):
            ignored.append(f"*{word.strip().upper()}")
        if keyword in ("node", "element") and "input" in options:
            data = files.included(options["input"])
        yield Card(keyword, options, data)
    if ignored:
        message = f"{path} has {listed(dict.fromkeys(ignored))}, which is ignored. Correct it, or delete it."
        warnings.warn(message, InputWarning, stacklevel=2)


def _spelled_out(word: str, known: Collection[str], least: int = 1) -> str:
    """Abaqus lets a word be cut short while it stays unambiguous."""
    matches = [name for name in known if name.startswith(word)]
    return matches[0] if len(matches) == 1 and len(word) >= least else word


def _key(text: str) -> str:
    return "".join(text.lower().split())


class _Files:
    def __init__(self, main: Path) -> None:
        self._main, self._open, self._count, self._size = main, list[Path](), 0, 0

    def text(self, path: Path) -> str:
        """Without comments, and with included files in their places."""
        content = load(path)
        self._count, self._size = self._count + 1, self._size + len(content)
        check_size(self._size, f"With the files that it includes, {self._main}")
        if path.resolve() in self._open or self._count > _MAX_FILES:
            raise InputError(f"{self._main} includes itself, or over {_MAX_FILES} files. Write the mesh into one.")
        self._open.append(path.resolve())
        text = _COMMENT.sub("", "\n".join(line.rstrip() for line in decode(content).splitlines()))
        text = _INCLUDE.sub(lambda match: self.included(match[1]), text)
        self._open.pop()
        return text

    def included(self, name: str) -> str:
        name = name.strip().strip('"').replace("\\", "/")
        for folder in [*(path.parent for path in self._open[-1:]), self._main.parent, Path()]:
            if name.isprintable() and (folder / name).is_file():
                return self.text(folder / name)
        raise InputError(f"{self._main} includes {plain(name)}, which is missing. Put it beside it.")
