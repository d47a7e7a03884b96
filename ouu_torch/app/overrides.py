"""Put a command line's overrides into the form that Hydra's grammar takes."""

import itertools
import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ouu_torch.errors import InputError
from ouu_torch.text import split_name

_MAX_DEPTH = 20  # Of brackets. Hydra's parser recurses.
_FOLDER_KEYS = ("resume", "hydra.run.dir", "hydra.sweep.dir")


def for_hydra(words: list[str]) -> list[str]:
    """Hydra takes paths and formulas only in quotes, and keys only in ASCII. `decoded` restores the latter."""
    is_sweep = bool({"-m", "--multirun"} & set(words))
    follows_option = [word in ("--config-dir", "-cd", "--config-path", "-cp") for word in ["", *words]]
    return [
        word if word.startswith("-") or "=" not in word or is_argument else _override(word, is_sweep)
        for word, is_argument in zip(words, follows_option, strict=False)
    ]


def decoded(value: Any) -> Any:
    """A string or a config, with the characters that `for_hydra` has replaced."""
    if isinstance(value, dict):
        return {decoded(key): decoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [decoded(item) for item in value]
    return re.sub(r"__u([0-9a-f]{6})__", lambda code: chr(int(code[1], 16)), value) if isinstance(value, str) else value


def _override(word: str, is_sweep: bool) -> str:
    key, _, value = word.partition("=")
    if key == "problem" and re.search(r"\.py$|:", value):  # Hydra would take it for the name of a config file.
        key = "problem.python"
    key, is_nested = _encoded(key), value.startswith(("[", "{")) and not _exists(value)
    depth = max(itertools.accumulate((sign in "[{(") - (sign in ")}]") for sign in value), default=0)
    if is_nested and depth > _MAX_DEPTH:
        raise InputError(f"The value of {decoded(key)} is nested more than {_MAX_DEPTH} deep.")
    if is_nested and _parsed(_encoded(value)) is None:
        return f"{key}={_with_formulas_encoded(value)}"
    if is_nested or (is_sweep and "," in value and _parsed(_encoded(value)) is not None):
        return f"{key}={_encoded(value)}"
    is_quoted = value.startswith(("'", '"'))
    parsed = _parsed(value) if is_quoted or depth <= _MAX_DEPTH else None
    if parsed is None:
        needs_quotes = not is_quoted or _exists(value)
    elif key.lstrip("+") in _FOLDER_KEYS:
        needs_quotes = not is_quoted and value != "null" and "${" not in value
    else:
        needs_quotes = _exists(value) and (parsed.is_sweep_override() or isinstance(parsed.value(), list | dict))
    return f"{key}={QuotedString(value, Quote.single).with_quotes() if needs_quotes else value}"


def _parsed(value: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return None


def _exists(value: str) -> bool:
    return bool(value) and os.path.exists(split_name(value)[0])


def _with_formulas_encoded(nested: str) -> str:
    """A list or a dict, without the signs of formulas that Hydra would take for its own."""
    text = re.sub(r"(?<=\w)\[\d+\]", lambda index: _encoded(index[0], r"\W"), nested)
    while call := re.search(r"\([^()]*\)", text):
        text = text.replace(call[0], _encoded(call[0], r"\W"))
    return _encoded(_encoded(text, "[<>=!^]"))


def _encoded(text: str, signs: str = r"[^\x00-\x7f]") -> str:
    return re.sub(signs, lambda sign: f"__u{ord(sign[0]):06x}__", text)
