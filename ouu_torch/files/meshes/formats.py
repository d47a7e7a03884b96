"""Choose the reader for a mesh file, and say what is wrong if it fails."""

import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError
from ouu_torch.files.meshes.abaqus import read_abaqus
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.gmsh import read_gmsh
from ouu_torch.files.meshes.other_formats import read_other_format
from ouu_torch.files.meshes.raw import first_bytes
from ouu_torch.files.meshes.vtk import read_vtk
from ouu_torch.files.meshes.vtu import read_vtu
from ouu_torch.files.meshes.xdmf import read_xdmf
from ouu_torch.text import decode, plain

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
    text = decode(start).replace("\r", "\n")
    for mark, name, reader in _READERS:
        fits = reader is not read_abaqus or path.suffix.lower() == ".inp"
        if fits and re.search(mark, text, re.MULTILINE | re.IGNORECASE):
            try:
                with np.errstate(all="ignore"):  # What is not finite is refused later.
                    return reader(path)
            except InputError:
                raise
            except _MALFORMED as error:
                cause = plain(f"{error} is missing or unknown" if isinstance(error, KeyError) else error, 150)
                raise InputError(f"{path} is not a valid {name} file: {cause}. Export it again.") from None
    return read_other_format(path, start)
