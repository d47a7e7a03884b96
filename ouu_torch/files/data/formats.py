"""Tell formats apart, and name those that are not read, with a way to convert them."""

from pathlib import Path

from ouu_torch.errors import InputError
from ouu_torch.files.meshes import exodus
from ouu_torch.text import suffix_of

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc", ".gslib")
_WORKBOOKS = (".xlsx", ".xlsm")
_RASTER = "Convert it to GeoTIFF or .asc (gdal_translate -of AAIGrid), or to a .csv table or an .npy grid."
_ARRAY = "Save the values as an .npy grid, or as a .csv table of coordinates and values."
_POINTS = "Export its points as .csv (ogr2ogr -f CSV -lco GEOMETRY=AS_XY)."
_SHEET = "Save it as .xlsx without a password, or as .csv."
_TABLE = "Export it as .csv."
_PACKED = "Unpack it to a .csv, .asc or .npy file."

# What it is, the remedy, its suffixes, and how its content begins.
_FOREIGN: list[tuple[str, str, str, tuple[bytes, ...]]] = [
    ("a picture", _RASTER, ".png .jpg .jpeg .bmp .jp2", (b"\x89PNG", b"\xff\xd8\xff")),
    ("a binary raster", _RASTER, ".img .adf .flt .bil .hgt .sdat .grib .grib2 .grb", ()),
    ("a Surfer grid", _RASTER, "", (b"DSAA", b"DSBB", b"DSRB")),
    ("a MATLAB file", _ARRAY, ".mat", (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
    ("a NetCDF file", _ARRAY, ".nc .nc4 .cdf", (b"CDF\x01", b"CDF\x02")),
    ("an HDF file", _ARRAY, ".h5 .hdf5 .hdf .he5", (b"\x89HDF",)),
    ("a file of PyTorch, pickle or R", _ARRAY, ".pt .pth .pkl .pickle .rds .rdata", ()),
    ("an Eclipse grid", _ARRAY, ".grdecl .egrid", ()),
    ("part of a shapefile", _POINTS, ".shp .shx .dbf", ()),
    ("a GIS or CAD layer", _POINTS, ".gpkg .geojson .kml .kmz .gml .dxf .dwg", ()),
    ("an old, binary or encrypted Excel workbook", _SHEET, ".xls .xlsb", (b"\xd0\xcf\x11\xe0",)),
    ("an OpenDocument or Numbers spreadsheet", _SHEET, ".ods .fods .numbers", ()),
    ("a Parquet or Arrow table", _TABLE, ".parquet .pq .feather .arrow", (b"PAR1", b"ARROW1")),
    ("a database", _TABLE, ".sqlite .db .mdb .accdb", (b"SQLite format",)),
    ("a JSON or XML document", _TABLE, ".json .jsonl", (b"<?xml",)),
    ("a LAS file", _TABLE, ".las .laz", (b"LASF",)),
    ("an archive", _PACKED, ".zip .bz2 .xz .7z .tar .tgz .zst", (b"PK\x03\x04",)),
    ("a NumPy array under another suffix", "Rename it to end in .npy.", "", (b"\x93NUMPY",)),
]


def is_mesh(path: Path) -> bool:
    if suffix_of(path) in (*_TEXT, *_WORKBOOKS, ".npy", ".npz"):
        return False
    import meshio

    return suffix_of(path).partition("-")[0] in (*meshio.extension_to_filetypes, *exodus.SUFFIXES)


def is_workbook(suffix: str, content: bytes) -> bool:
    """By its content too: a workbook is often renamed to .csv, and the other way round."""
    return content.startswith(b"PK") and (suffix in _WORKBOOKS or b"xl/workbook.xml" in content)


def refuse_by_suffix(path: Path, source: str) -> None:
    for kind, remedy, suffixes, _ in _FOREIGN:
        if suffix_of(path) in suffixes.split() and path.exists():
            raise InputError(f"{source} is {kind}, which is not read. {remedy}")


def refuse_by_content(content: bytes, source: str) -> None:
    for kind, remedy, _, beginnings in _FOREIGN:
        if content.startswith(beginnings):
            raise InputError(f"{source} is {kind}, which is not read. {remedy}")
    if b"\0" * 8 in content[:4096].rstrip(b"\0"):  # Not even UTF-32 has so many in a row.
        raise InputError(f"{source} is in a binary format that is not read. Convert it to .csv, .asc or .npy.")
