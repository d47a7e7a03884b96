"""Choose the reader for a mesh file, and say what to do if there is none or it fails."""

import codecs
import contextlib
import io
import lzma
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes.abaqus import read_abaqus
from ouu_torch.files.meshes.contents import Contents
from ouu_torch.files.meshes.gmsh import read_gmsh
from ouu_torch.files.meshes.objects import from_meshio
from ouu_torch.files.meshes.raw import check_file, is_recoded, load
from ouu_torch.files.meshes.vtk import read_vtk
from ouu_torch.files.meshes.vtu import read_vtu
from ouu_torch.files.meshes.xdmf import read_xdmf
from ouu_torch.text import plain

# Formats are known by how they begin, since .msh, .inp and .vtk each stand for several.
_READERS: list[tuple[bytes, str, Callable[[Path], Contents]]] = [
    (rb"^[ \t]*\$(MeshFormat|NOD)\s", "Gmsh", read_gmsh),
    (rb"<VTKFile", "VTK XML", read_vtu),
    (rb"^[ \t]*DATASET\s+UNSTRUCTURED_GRID", "legacy VTK", read_vtk),
    (rb"<Xdmf", "XDMF", read_xdmf),
    (rb"^[ \t]*\*(\*|(heading|node|part|include|preprint)\b)", "Abaqus", read_abaqus),
]
_MALFORMED = (ValueError, LookupError, ArithmeticError, SyntaxError, OSError, zlib.error, lzma.LZMAError)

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


def read_file(path: str | Path) -> Contents:
    path = Path(path).expanduser()
    check_file(path)
    with path.open("rb") as file:
        start = file.read(2**16)
    recoded = is_recoded(start)
    for mark, name, reader in _READERS:
        text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff") if recoded else start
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
    return _read_with_meshio(path, start)


def _read_with_meshio(path: Path, start: bytes) -> Contents:
    import meshio

    suffix = path.suffix.lower()
    formats = meshio.extension_to_filetypes
    names = {".msh": ["ansys"], ".inp": ["avsucd"]}.get(suffix, formats.get(suffix))
    names = names or formats.get("".join(path.suffixes[-2:]).lower())
    if not names or suffix == ".svg":
        raise InputError(f"{path} is {_OTHERS.get(suffix, f'in no mesh format that is known here. {_EXPORT}')}")
    if b"DATASET POLYDATA" in start:
        raise InputError(f"{path} holds VTK's POLYDATA. Apply Append Datasets to it in ParaView, and save it as .vtu.")
    if b"#FEM_MSH" in start:
        raise InputError(f"{path} is an OpenGeoSys 5 mesh. Convert it to .vtu with its tool OGS2VTK.")
    if names == ["tetgen"]:
        _check_tetgen(path)
    name, remarks = names[0], io.StringIO()
    try:
        with (
            contextlib.redirect_stderr(remarks),
            warnings.catch_warnings(action="ignore"),  # Those of NumPy, about how meshio calls it.
            tempfile.TemporaryDirectory() as folder,
        ):
            source = path
            if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                source = Path(folder, path.name)
                source.write_bytes(load(path))
            # `meshio.read` would print and exit.
            mesh = getattr(meshio, name.removesuffix("-xml")).read(str(source))
        contents = from_meshio(mesh, sets_count_through=name == "flac3d")
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"{path} is in the format {name}, which needs: pip install {error.name}") from None
    except Exception as error:  # meshio's parsers raise anything.
        cause = plain(f"{type(error).__name__}: {error}".strip(": "), 100)
        expected = {".msh": "Gmsh or Fluent", ".inp": "Abaqus or AVS"}.get(suffix, name)
        raise InputError(f"{path} could not be read in the format {expected} ({cause}). {_EXPORT}") from None
    if remark := " ".join(remarks.getvalue().split()):
        warnings.warn(f"On reading {path}, meshio says: {plain(remark, 300)}", InputWarning, stacklevel=2)
    return contents


def _check_tetgen(path: Path) -> None:
    """meshio would wait for ever for the header of a file that has none."""
    for twin in (path.with_suffix(".node"), path.with_suffix(".ele")):
        if not re.search(rb"^[ \t]*[^#\s]", load(twin), re.MULTILINE):
            raise InputError(f"{twin} holds only comments. Export the mesh again.")
