"""Choose the reader for a mesh file, and say what is wrong if it fails."""

import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes import exodus
from ouu_torch.files.meshes.abaqus import read_abaqus
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.gmsh import read_gmsh
from ouu_torch.files.meshes.other_formats import read_other_format
from ouu_torch.files.meshes.raw import first_bytes
from ouu_torch.files.meshes.vtk import read_vtk
from ouu_torch.files.meshes.vtu import read_vtu
from ouu_torch.files.meshes.xdmf import read_xdmf
from ouu_torch.text import decode, plain, suffix_of

# Formats are known by how they begin, since .msh, .inp and .vtk each stand for several.
_READERS: list[tuple[str, str, Callable[[Path], Contents]]] = [
    (r"^[ \t]*\$(MeshFormat|NOD)\s", "Gmsh", read_gmsh),
    (r"<VTKFile", "VTK XML", read_vtu),
    (r"^[ \t]*DATASET\s+UNSTRUCTURED_GRID", "legacy VTK", read_vtk),
    (r"<Xdmf", "XDMF", read_xdmf),
    (r"^[ \t]*\*(\*|(heading|node|part|include|preprint)\b)", "Abaqus", read_abaqus),
]
_MALFORMED = (ValueError, LookupError, ArithmeticError, SyntaxError, OSError, zlib.error, lzma.LZMAError)


def read_file(path: str | Path) -> Contents:
    path = Path(path).expanduser()
    start = first_bytes(path)
    if (found := _reader(start, suffix_of(path))) is None:
        return read_other_format(path, start)
    name, reader = found
    try:
        with np.errstate(all="ignore"):  # What is not finite is refused later.
            return reader(path)
    except InputError:
        raise
    except _MALFORMED as error:
        cause = plain(f"{error} is missing or unknown" if isinstance(error, KeyError) else error, 150)
        raise InputError(f"{path} is not a valid {name} file: {cause}. Export it again.") from None


def _reader(start: bytes, suffix: str) -> tuple[str, Callable[[Path], Contents]] | None:
    if start.startswith(b"CDF") or (start.startswith(b"\x89HDF") and suffix.partition("-")[0] in exodus.SUFFIXES):
        return "Exodus", exodus.read_exodus
    text = decode(start).replace("\r", "\n")
    for mark, name, reader in _READERS:
        if (reader is not read_abaqus or suffix == ".inp") and re.search(mark, text, re.MULTILINE | re.IGNORECASE):
            return name, reader
    return None
