"""Formats without a parser here: meshio reads them quietly, or the message says how to convert them."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes import exodus
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.objects import from_meshio
from ouu_torch.files.meshes.raw import BYTE_ORDER_MARKS, load
from ouu_torch.text import plain, suffix_of

# meshio's parsers of these formats wait for ever at the end of a file that is cut short. True if they want text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}

_MESH_IT = "Mesh it in Gmsh, and save that as .msh."
_EXPORT = "Export it as Gmsh .msh, .vtu, .xdmf or Abaqus .inp."
_OTHERS = {
    ".geo": f"a Gmsh script, not yet a mesh. {_MESH_IT}",
    **dict.fromkeys([".step", ".stp", ".iges", ".igs", ".brep", ".dxf"], f"a CAD geometry, not a mesh. {_MESH_IT}"),
    **dict.fromkeys([".shp", ".geojson", ".gpkg"], f"a GIS layer, not a mesh. {_MESH_IT}"),
    **dict.fromkeys([".h5", ".hdf5"], "an HDF5 file. Name the .xdmf file that describes it."),
    **dict.fromkeys([".cae", ".odb"], "an Abaqus database. Write an input file (.inp) from it."),
    **dict.fromkeys([".mph", ".mphtxt", ".mphbin"], "a COMSOL file. Export its mesh as Nastran (.nas) or .vtu."),
    ".unv": "an I-DEAS universal file. Open it in Gmsh, and save it as .msh.",
}


def read_other_format(path: Path, start: bytes) -> Contents:
    """`start` are the file's first bytes."""
    name, remarks = _format(path, start), io.StringIO()
    if name == "tetgen":
        _check_tetgen(path)
    try:
        with (
            contextlib.redirect_stderr(remarks),
            warnings.catch_warnings(action="ignore"),  # Those of NumPy, about how meshio calls it.
            tempfile.TemporaryDirectory() as folder,
        ):
            source = path
            if start.startswith(BYTE_ORDER_MARKS) or path.suffix.lower() == ".gz":
                source = Path(folder, f"mesh{suffix_of(path)}")
                source.write_bytes(load(path))
            contents = _parse(source, name)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"{path} is in the format {name}, which needs: pip install {error.name}") from None
    except Exception as error:  # meshio's parsers raise anything.
        cause = plain(f"{type(error).__name__}: {error}".strip(": "), 100)
        expected = {"ansys": "Gmsh or Fluent", "avsucd": "Abaqus or AVS"}.get(name, name)
        raise InputError(f"{path} could not be read in the format {expected} ({cause}). {_EXPORT}") from None
    if remark := " ".join(remarks.getvalue().split()):
        warnings.warn(f"On reading {path}, meshio says: {plain(remark, 300)}", InputWarning, stacklevel=2)
    return contents


def _format(path: Path, start: bytes) -> str:
    """meshio's name for it."""
    import meshio

    if b"DATASET POLYDATA" in start:
        raise InputError(f"{path} holds VTK's POLYDATA. Apply Append Datasets to it in ParaView, and save it as .vtu.")
    if b"#FEM_MSH" in start:
        raise InputError(f"{path} is an OpenGeoSys 5 mesh. Convert it to .vtu with its tool OGS2VTK.")
    formats = meshio.extension_to_filetypes | {".msh": ["ansys"], ".inp": ["avsucd"], ".svg": []}
    suffix = suffix_of(path)
    if suffix in exodus.SUFFIXES:
        raise InputError(f"{path} is no Exodus file, since it is neither netCDF nor HDF5. {_EXPORT}")
    for name in formats.get(suffix, []):
        return name
    raise InputError(f"{path} is {_OTHERS.get(suffix, f'in no mesh format that is known here. {_EXPORT}')}")


def _parse(path: Path, name: str) -> Contents:
    import meshio

    read = getattr(meshio, name.removesuffix("-xml")).read  # `meshio.read` would print and exit.
    if name not in _WAITING:
        return from_meshio(read(str(path)), sets_count_through=name == "flac3d")
    with io.BufferedReader(_FiniteFile(path)) as file:
        return from_meshio(read(io.TextIOWrapper(file, errors="replace") if _WAITING[name] else file))


class _FiniteFile(io.FileIO):
    """A file that objects to being read again and again at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("the file ends too early")
        return count


def _check_tetgen(path: Path) -> None:
    """meshio would wait for ever for the header of a file that has none."""
    for twin in (path.with_suffix(".node"), path.with_suffix(".ele")):
        if not re.search(rb"^[ \t]*[^#\s]", load(twin), re.MULTILINE):
            raise InputError(f"{twin} holds only comments. Export the mesh again.")
