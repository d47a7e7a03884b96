"""Read a user's text file in whatever encoding it declares, and quote from it safely."""

import codecs
import contextlib
import gzip
import io
import itertools
import math
import os
import zlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from ouu_torch.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP = b"\x1f\x8b"
_MAX_UNPACKED = 2 * 10**9
_READ: ContextVar[list[Path]] = ContextVar("read")


def plain(text: object, limit: int = 80) -> str:
    """A name from a user's file, fit for a message: one line, no terminal escapes, and no backticks.

    Messages put settings in backticks. What cannot be printed is spelled out, as in \\x1b.
    """
    name = str(text).replace("`", "'")
    shown = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in name[:limit])
    return shown + "..." if len(name) > limit else shown


def listed(names: Iterable[object], most: int = 30) -> str:
    """The `plain` names, between commas."""
    first = [plain(name) for name in itertools.islice(names, most + 1)]
    return ", ".join(first if len(first) <= most else [*first[:most], "..."])


@contextlib.contextmanager
def files_read() -> Iterator[list[Path]]:
    """Those that `read_bytes` is asked for within, whether by a config or by a user's program."""
    token = _READ.set([])
    try:
        yield _READ.get()
    finally:
        _READ.reset(token)


def read_bytes(path: str | Path, limit: float = math.inf) -> bytes:
    """Unpacked, if it is gzipped. A file of more than `limit` bytes is refused."""
    file, shown = Path(path).expanduser(), plain(path, limit=1000)
    _READ.get([]).append(file.absolute())
    try:
        if file.is_char_device() or file.is_block_device():  # It may never end.
            raise InputError(f"Cannot read {shown}: it is a device, not a file. Check the path.")
        if (size := file.stat().st_size) > limit:
            raise InputError(
                f"{shown} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. Crop it or thin it out."
            )
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {shown}: {error.strerror}. Check the path.") from None
    return _unpacked(content, shown, int(min(limit, _MAX_UNPACKED))) if content.startswith(_GZIP) else content


def read_start(path: Path, count: int) -> bytes:
    """The first bytes of what `read_bytes` gives."""
    try:
        with path.open("rb") as file:
            start = file.read(count)
        return zlib.decompressobj(wbits=31).decompress(start, count) if start.startswith(_GZIP) else start
    except OSError as error:
        raise InputError(f"Cannot read {plain(path, 1000)}: {error.strerror}. Check its permissions.") from None
    except zlib.error:
        raise _damaged(plain(path, 1000)) from None


def suffix_of(path: Path) -> str:
    """In lower case, and without .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def split_name(reference: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file and the name in "path" or "path:name". Both may hold colons, so what exists decides."""
    text = os.path.expanduser(reference)
    if not os.path.exists(text):
        for colon in reversed([k for k, sign in enumerate(text[:5000]) if sign == ":"]):
            if os.path.exists(text[:colon]):
                return Path(text[:colon]), text[colon + 1 :] or None
    return Path(text), None


def _unpacked(content: bytes, shown: str, limit: int) -> bytes:
    blocks, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while size <= limit and (block := file.read(2**24)):
                blocks.append(block)
                size += len(block)
    except (OSError, EOFError, zlib.error):
        raise _damaged(shown) from None
    if size > limit:
        raise InputError(f"{shown} unpacks to more than the limit of {limit / 1e6:,.0f} MB. Crop it or thin it out.")
    return b"".join(blocks)


def _damaged(shown: str) -> InputError:
    return InputError(f"{shown} is a gzip archive that is damaged or cut short. Copy it again.")


def read_text(path: str | Path) -> str:
    return decode(read_bytes(path))


def decode(raw: bytes) -> str:
    """What is no Unicode is taken for Windows' western code page. Another one garbles names, but no number."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, errors="replace") if encoding else raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")
