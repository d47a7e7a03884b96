"""GeoTIFF, through rasterio, which is an extra."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.data.raster import Grid, check_cells
from ouu_torch.text import listed, read_bytes

_BEGINNINGS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(content: bytes) -> bool:
    return content.startswith(_BEGINNINGS)


def read_geotiff(path: Path, content: bytes, source: str, name: str | None) -> Grid:
    """`name` is a band's description, or its number from 1."""
    try:
        import rasterio
    except ImportError:
        raise InputError(f"{source} is a GeoTIFF image, which needs: pip install 'ouu_torch[geotiff]'") from None
    try:
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            _opened(path, content) as image,
        ):
            check_cells(image.width * image.height, source)
            band, transform = _band(image.descriptions, source, name), image.transform
            values = image.read(band + 1, masked=True).astype(float).filled(np.nan)
            values = values * image.scales[band] + image.offsets[band]
            is_in_degrees = bool(image.crs and image.crs.is_geographic)
    except rasterio.errors.RasterioError:
        raise InputError(f"{source} is no GeoTIFF image, or one that is damaged. Export it again.") from None
    if transform.is_identity:
        raise InputError(f"{source} does not say where it lies. Write that into the file: gdal_translate -of GTiff.")
    if transform.b or transform.d:
        raise InputError(f"{source} is turned against the axes. Resample it with gdalwarp.")
    if is_in_degrees:
        message = f"{source} is in degrees, which are taken for lengths. Project it with gdalwarp -t_srs."
        warnings.warn(message, InputWarning, stacklevel=2)
    values, steps, corner = values.T, (transform.a, transform.e), (transform.c, transform.f)
    axes = [start + step * (np.arange(n) + 0.5) for start, step, n in zip(corner, steps, values.shape, strict=True)]
    falling = tuple(axis for axis, step in enumerate(steps) if step < 0)
    return Grid(tuple(map(np.sort, axes)), np.flip(values, falling), np.abs(steps), from_north=steps[1] < 0)


@contextlib.contextmanager
def _opened(path: Path, content: bytes) -> Iterator[Any]:
    """With the files beside it that may give its place, scale or mask."""
    from rasterio import MemoryFile

    sidecars = {f"tif.{end}": Path(f"{path}.{end}") for end in ("aux.xml", "msk")}
    sidecars |= {end: path.with_suffix(f".{end}") for end in ("tfw", "tifw", "wld")}
    with contextlib.ExitStack() as stack:
        image = stack.enter_context(MemoryFile(content, filename="image.tif"))
        folder = Path(image.name).parent.name
        for end, file in sidecars.items():
            if file.is_file():
                stack.enter_context(MemoryFile(read_bytes(file), dirname=folder, filename=f"image.{end}"))
        yield stack.enter_context(image.open(driver="GTiff"))


def _band(descriptions: tuple[str | None, ...], source: str, name: str | None) -> int:
    names = [description or str(number) for number, description in enumerate(descriptions, 1)]
    for band, own in enumerate(names):
        if name in (own, str(band + 1)) or (name is None and len(names) == 1):
            return band
    raise InputError(f"Name the band to take from {source}, as in {source}:name. Its bands are: {listed(names)}.")
