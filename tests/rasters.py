"""Made-up rasters, and the values of a deterministic problem."""

import numpy as np
import torch

import ouu_torch as ouu


def write_asc(path, rows, cell=1.0, corner=(0, 0)):
    """The rows run from north to south, and NaN is no data."""
    rows = np.asarray(rows, float)
    header = {"ncols": rows.shape[1], "nrows": len(rows), "xllcorner": corner[0], "yllcorner": corner[1]}
    lines = [f"{key} {value}" for key, value in (header | {"cellsize": cell, "NODATA_value": -9999}).items()]
    path.write_text("\n".join([*lines, *(" ".join(map(str, row)) for row in np.nan_to_num(rows, nan=-9999))]) + "\n")
    return path


def write_tiff(path, bands, transform, **settings):
    import rasterio

    bands = np.asarray(bands, float)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    transform = rasterio.Affine(*transform)
    with rasterio.open(path, "w", driver="GTiff", dtype="float64", transform=transform, **shape, **settings) as image:
        image.write(bands)
    return path


def at(function, *points):
    return function(torch.tensor(points, dtype=torch.float64)).tolist()


def value_of(domain, loss, control=0.0, **terms):
    return ouu.estimate(ouu.Problem(domain, equation=ouu.Equation(**terms), loss=loss, alpha=0), control).objective


def state_at(domain, point, control=0.0, **terms):
    return value_of(domain, lambda u, mesh: mesh.probe(u, [point])[..., 0], control, **terms)
