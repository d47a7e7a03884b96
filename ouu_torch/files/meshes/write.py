"""Values on a mesh as a VTU file, and a series of those over time."""

import errno
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

from ouu_torch.errors import InputError
from ouu_torch.files.atomic import replacing, write_atomically

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


def write_series(path: str | Path, times: Sequence[float], write: Callable[[Path, int], None]) -> None:
    """A .pvd file that lists a VTU file for each of the `times`. `write` makes those, in a folder of the same name."""
    path = Path(path).expanduser()
    if path.suffix != ".pvd":
        raise InputError(f"ParaView knows a series by its suffix. Write {path.with_suffix('.pvd')} in place of {path}.")
    folder, root = path.with_suffix(""), ElementTree.Element("VTKFile", type="Collection", version="0.1")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another path.") from None
    collection = ElementTree.SubElement(root, "Collection")
    for frame, time in enumerate(times):
        write(file := folder / f"{frame:04d}.vtu", frame)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=f"{folder.name}/{file.name}")
    ElementTree.indent(root)
    write_atomically(path, ElementTree.tostring(root, "utf-8", xml_declaration=True))


def write_vtu(
    path: str | Path,
    points: Tensor,
    cells: Tensor,
    values: Mapping[str, Tensor],
    axes: Sequence[int] = (0, 1, 2),
    on_cells: Mapping[str, Tensor] | None = None,
) -> None:
    """`values` (n,) or (d, n) at `points` (n, d), and others (E,) `on_cells`. Coordinate i is the file's `axes[i]`."""
    import meshio

    nodes, simplices = points.cpu().numpy(), cells.cpu().numpy().copy()
    dim = nodes.shape[1]
    # Refinement mirrors some cells, and ParaView would give those a negative volume.
    mirrored = np.linalg.det(nodes[simplices[:, 1:]] - nodes[simplices[:, :1]]) < 0
    simplices[mirrored, :2] = simplices[mirrored, 1::-1]

    def in_space(vectors: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(nodes), 3), nodes.dtype)
        padded[:, list(axes[:dim])] = vectors
        return padded

    data = {name: x.cpu().numpy() if x.ndim == 1 else in_space(x.cpu().numpy().T) for name, x in values.items()}
    by_cell = {name: [x.cpu().numpy()] for name, x in (on_cells or {}).items()}
    mesh = meshio.Mesh(in_space(nodes), [(_SIMPLICES[dim], simplices.astype(np.int32))], data, by_cell)
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    try:
        with replacing(path) as partial:
            meshio.vtu.write(str(partial), mesh, compression=None)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):  # No fault of the path.
            raise
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
