"""The bytes of a mesh file within the size limit, and the numbers in them."""

import codecs
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike

from ouu_torch.errors import InputError
from ouu_torch.text import decode, plain, read_bytes, read_start

MAX_BYTES = 2 * 10**9  # A million tetrahedra take 50 MB as text.
BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def check_size(size: float, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{what} takes {size / 1e9:.3g} GB, and the limit for meshes is {MAX_BYTES / 1e9:g} GB. Export a coarser "
            "mesh, or one with fewer arrays."
        )


def _check_file(path: Path) -> None:
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {plain(path, 1000)}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if not path.is_file():
        raise InputError(f"Cannot read {plain(path, 1000)}: it is not a file. Check the path.")
    if not size:
        raise InputError(f"{path} is empty. Export the mesh again.")
    check_size(size, str(path))


def first_bytes(path: Path) -> bytes:
    """Enough to tell the format."""
    _check_file(path)
    return read_start(path, 2**16)


def load(path: Path) -> bytes:
    """The content of a text or binary file. Text in another form of Unicode becomes UTF-8, with line feeds."""
    _check_file(path)
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(BYTE_ORDER_MARKS) or b"\0" in content[:2]:
        content = decode(content).encode()
    if b"\0" in content:  # It is binary.
        return content
    return (content if b"\n" in content else content.replace(b"\r", b"\n")).rstrip(b"\x1a")


def parse_numbers(text: bytes | str, kind: DTypeLike = float) -> np.ndarray:
    """Numbers with white space between them, (m,)."""
    if not text.strip():
        return np.zeros(0, kind)
    try:
        return np.fromstring(text, kind, sep=" ")
    except (ValueError, DeprecationWarning):
        word = next((word for word in text.split() if not _is_number(word, kind)), "")
        shown = decode(word) if isinstance(word, bytes) else word
        raise ValueError(f"'{shown[:30]}' stands where a number of its kind should") from None


def _is_number(word: bytes | str, kind: DTypeLike) -> bool:
    try:
        (float if np.dtype(kind).kind == "f" else int)(word)
    except ValueError:
        return False
    return True


def whole(numbers: np.ndarray) -> np.ndarray:
    """As int64."""
    if numbers.dtype.kind == "f" and not ((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all():
        raise ValueError("a fraction stands where an integer should")
    return numbers.astype(np.int64)


def check_count(count: int, available: int) -> None:
    """Before anything is allocated for what a header announces."""
    if not 0 <= count <= available:
        raise ValueError(f"it announces {count} values where at most {available} follow")


def parse_xml(content: bytes) -> ElementTree.Element:
    """The declared encoding is passed over, since editors change the real one and leave the declaration."""
    return ElementTree.fromstring(decode(content).strip())
