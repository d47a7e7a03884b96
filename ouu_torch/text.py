"""Read a user's text file in whatever encoding it declares, and quote from it safely."""

import codecs
from pathlib import Path

from ouu_torch.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def plain(text: object, limit: int = 80) -> str:
    """A name from a user's file, fit for a message: one line, no terminal escapes, and no backticks.

    Messages put settings in backticks. What cannot be printed is spelled out, as in \\x1b.
    """
    name = str(text).replace("`", "'")
    shown = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in name[:limit])
    return shown + "..." if len(name) > limit else shown


def read_bytes(path: str | Path) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: str | Path) -> str:
    """Bytes of a legacy code page become U+FFFD: they may stand in a title, but never parse as a number."""
    raw = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
