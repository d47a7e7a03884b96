"""Put a formula's steps in the order of their evaluation, by Dijkstra's shunting yard.

The grammar is Python's, with ^ for ** too. Python's own parser recurses, and so fails on a sum of a thousand terms.
"""

import re
from dataclasses import dataclass

from ouu_torch.text import plain

MAX_LENGTH = 1_000_000
MAX_DEPTH = 1_000  # Of open brackets and operations, each of which may hold an array.
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?{_DIGITS})?"
_TOKEN = re.compile(rf"{_NUMBER}|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_INFIX = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_PREFIX = {"not": 3, "+": 7, "-": 7}
_BRACKET = 0


class FormulaError(Exception):
    """Its text continues "The formula ..."."""


@dataclass
class Step:
    """Replace the last `operands` values by one. `symbols` is one token, or those of a chain like 0 < x <= 1."""

    symbols: list[str]
    operands: int = 0
    precedence: int = _BRACKET


def postfix(text: str) -> list[Step]:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    steps: list[Step] = []
    waiting: list[Step] = []
    wants_value, previous = True, ""
    for match in _TOKEN.finditer(text):
        token = "**" if match[0] == "^" else match[0]
        if wants_value and token in _PREFIX:
            waiting.append(Step([token], 1, _PREFIX[token]))
        elif wants_value and token == "(":
            waiting.append(Step([token], 1))
        elif wants_value and (_is_name(token) or re.fullmatch(_NUMBER, token)):
            steps.append(Step([token]))
            wants_value = False
        elif token == "(" and _is_name(previous):  # The name was a function's.
            waiting.append(Step(steps.pop().symbols, 1))
            wants_value = True
        elif not wants_value and token in _INFIX:
            _push_infix(token, waiting, steps)
            wants_value = True
        elif not wants_value and token in ",)" and _close(token, waiting, steps):
            wants_value = token == ","
        else:
            raise FormulaError(f"is not a formula: '{plain(token)}' is out of place at character {match.start() + 1}")
        if len(waiting) > MAX_DEPTH or (waiting and waiting[-1].operands > MAX_DEPTH):
            raise FormulaError(f"is nested more than {MAX_DEPTH:,} deep")
        previous = token
    _release(waiting, steps, above=_BRACKET)
    if wants_value or waiting:
        raise FormulaError(f"is not a formula: it ends without {'a value' if wants_value else 'closing a bracket'}")
    return steps


def _is_name(token: str) -> bool:
    return token.isidentifier() and token not in _INFIX and token not in _PREFIX


def _release(waiting: list[Step], steps: list[Step], above: int) -> None:
    """Operations that bind more tightly now have all their operands."""
    while waiting and waiting[-1].precedence > above:
        steps.append(waiting.pop())


def _push_infix(token: str, waiting: list[Step], steps: list[Step]) -> None:
    precedence = _INFIX[token]
    _release(waiting, steps, above=precedence)
    follows_its_like = bool(waiting) and waiting[-1].precedence == precedence
    if follows_its_like and token in COMPARISONS:
        waiting[-1].symbols.append(token)
        waiting[-1].operands += 1
        return
    if follows_its_like and token != "**":  # Only powers group from the right.
        steps.append(waiting.pop())
    waiting.append(Step([token], 2, precedence))


def _close(token: str, waiting: list[Step], steps: list[Step]) -> bool:
    """End an argument or a bracket, if there is one to end."""
    _release(waiting, steps, above=_BRACKET)
    if not waiting:
        return False
    is_call = waiting[-1].symbols != ["("]
    if token == ",":
        waiting[-1].operands += 1
        return is_call
    bracket = waiting.pop()
    if is_call:
        steps.append(bracket)
    return True
