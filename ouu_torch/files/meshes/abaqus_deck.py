"""The syntax of an Abaqus input file: keywords with their options and data, through all included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.raw import check_size, load, parse_numbers
from ouu_torch.text import decode, plain

_MAX_FILES = 1000
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_INCLUDE = re.compile(r"^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(.*)", re.MULTILINE | re.IGNORECASE)
# A keyword's line goes on after a final comma, if options follow.
_KEYWORD = re.compile(r"^[ \t]*\*(.*(?:(?<=,)\n(?=.*=|[ \t]*generate)(?![ \t]*\*).*)*)", re.MULTILINE | re.IGNORECASE)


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
    files = _Files(path)
    _, *pieces = _KEYWORD.split(files.text(path))
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        options = {_key(key): value.strip().strip('"') for key, _, value in pairs}
        if _key(keyword) in ("node", "element") and "input" in options:
            data = files.included(options["input"])
        yield Card(_key(keyword), options, data)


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
