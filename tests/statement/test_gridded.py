"""Values by cell, rasters as domains, zones of constant head, and tables of wells."""

import meshio
import numpy as np
import pytest
import torch
from mesh_tools import grid
from rasters import at, state_at, value_of, write_asc, write_tiff

import ouu_torch as ouu

STRIP = {"dirichlet": {"right": 0.0}, "flux": {"left": 1.0, "top": 0.0, "bottom": 0.0}}
BLOCKS = np.tile([1.0, 100.0], 10)  # Under a unit flux, the pressure drops by the sum of 1 / k, which is 10.1.


def strip(levels=2):
    return ouu.box([(0, 20), (0, 4)], cells=(20, 4), levels=levels)


def drop(domain, diffusion):
    return state_at(domain, (0, 2), diffusion=diffusion, **STRIP)


def blocks_file(folder, kind):
    path, rows = folder / f"perm.{kind}", np.tile(BLOCKS, (4, 1))
    if kind == "gslib":
        path.write_text("blocks\n1 20 4 1 0.5 0.5 0 1 1 1\nperm\n" + "1\n100\n" * 40)
    elif kind == "csv":
        path.write_text("x,y,k\n" + "".join(f"{i + 0.5},{j + 0.5},{k}\n" for (j, i), k in np.ndenumerate(rows)))
    elif kind == "npy":
        np.save(path, rows.T)
    elif kind == "tif":
        write_tiff(path, [rows], (1, 0, 0, 0, -1, 4))
    else:
        write_asc(path, rows)
    return path


@pytest.mark.parametrize("kind", ["gslib", "asc", "csv", "npy", "tif"])
def test_blocks_in_series_add_their_resistances(kind, tmp_path):
    domain = strip()
    assert drop(domain, ouu.read_data(blocks_file(tmp_path, kind), domain, per_cell=True)) == pytest.approx(10.1)


@pytest.mark.parametrize("kind", ["gslib", "csv"])
@pytest.mark.parametrize("spelt", [lambda k: k, lambda k: lambda x: 2 * k(x), lambda k: (k, 1.0)])
def test_smoothed_blocks_get_a_warning(kind, spelt, tmp_path):
    domain = strip()
    with pytest.warns(ouu.InputWarning, match=rf"perm\.{kind}.*`per_cell`=True"):
        drop(domain, spelt(ouu.read_data(blocks_file(tmp_path, kind), domain)))


def test_interpolation_that_is_asked_for_or_harmless_gets_none(tmp_path):
    domain = strip()
    assert drop(domain, ouu.read_data(blocks_file(tmp_path, "asc"), domain, per_cell=False)) < 2
    gentle = write_asc(tmp_path / "k.asc", np.tile(1 + 0.01 * (np.arange(20) + 0.5), (4, 1)))
    assert drop(domain, ouu.read_data(gentle, domain)) == pytest.approx(100 * np.log(1.2), rel=1e-3)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("values", [np.tile(BLOCKS[:, None], 4), np.repeat(BLOCKS, 4)], ids=["grid", "flat"])
def test_a_box_takes_an_array_of_its_blocks(values, levels):
    assert drop(strip(levels), values) == pytest.approx(10.1)


@pytest.mark.parametrize("kind", ["quadrilaterals", "triangles"])
@pytest.mark.parametrize("levels", [1, 2])
def test_an_array_follows_the_order_of_the_given_cells(kind, levels):
    points, cells = grid(20, 4)
    points = points * (20, 4)
    cells = cells if kind == "quadrilaterals" else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    cells = np.random.default_rng(0).permutation(cells)
    values = BLOCKS[points[cells].mean(axis=1)[:, 0].astype(int)]
    flux = {(lambda x: x[:, 0] < 20): 0.0, (lambda x: x[:, 0] == 0): 1.0}
    assert state_at(ouu.mesh_domain((points, cells), levels), (0, 2), diffusion=values, flux=flux) == pytest.approx(
        10.1
    )


def test_a_source_and_a_mean_may_be_by_cell():
    """-u'' = 2 on the left half alone gives u(1/2) = 1/8."""
    rod = ouu.box([(0, 1)], cells=4, levels=2)
    source = np.array([2.0, 2, 0, 0])
    assert state_at(rod, (0.5,), source=source) == pytest.approx(1 / 8)
    field = ouu.Matern(variance=0.0, mean=np.log([1.0, 1, 4, 4]))
    problem = ouu.Problem(
        rod, field, alpha=0, dirichlet={"left": 1.0}, loss=lambda u, mesh: mesh.probe(u, [(0.5,)])[..., 0]
    )
    assert ouu.estimate(problem, 0.0).objective == pytest.approx(0.2)


def test_an_array_of_another_length_is_told_the_lengths_that_fit():
    with pytest.raises(ouu.InputError, match="105 nodes or 160 cells, or of its 20 × 4 blocks"):
        drop(strip(1), np.ones(77))


@pytest.mark.parametrize("kind", ["asc", "tif"])
def test_the_valid_cells_of_a_raster_are_a_domain(kind, tmp_path):
    rows = [[1, 1, np.nan], [1, 2, 2]]
    if kind == "asc":
        path = write_asc(tmp_path / "site.asc", rows, 10, (500, 700))
    else:
        path = write_tiff(tmp_path / "site.tif", [rows], (10, 0, 500, 0, -10, 720), nodata=np.nan)
    domain = ouu.mesh_domain(path, 2)

    def integral(values, **where):
        return value_of(domain, lambda u, mesh: mesh.integrate(u, **where), fixed=values, source=0.0)

    assert integral({"1": 1.0, "2": 1.0}) == pytest.approx(500)
    assert integral({"1": 1.0, "2": 1.0}, over="2") == pytest.approx(200)
    assert integral({"1": 1.0, "2": 1.0}, over="outline") == pytest.approx(100)
    assert not ((domain.points[:, 0] > 520) & (domain.points[:, 1] > 710)).any()
    assert at(ouu.read_data(path, domain, per_cell=True), (505, 715), (515, 705)) == [1, 2]


def test_an_array_follows_a_rasters_valid_cells_as_the_file_lists_them(tmp_path):
    domain = ouu.mesh_domain(write_asc(tmp_path / "site.asc", [[np.nan, 1], [np.nan, 1], [np.nan, 1]]))
    flux = {"left": 0.0, "right": 0.0, "top": 1.0}
    assert state_at(domain, (1.5, 1), diffusion=np.array([1.0, 2, 4]), flux=flux) == pytest.approx(1 / 4)


def test_zeros_that_may_mean_inactive_cells_get_a_warning(tmp_path):
    with pytest.warns(ouu.InputWarning, match="cells with a 0 are part of the domain"):
        ouu.mesh_domain(write_asc(tmp_path / "ibound.asc", [[0, 1], [1, -1]]))


def test_a_file_can_be_called_within_a_term(tmp_path):
    """-100 u'' = 1e-3 over 1000 m has the mean 10 / 12."""
    domain = ouu.box([(0, 1000), (0, 1000)], cells=16, levels=2)
    raster = ouu.read_data(write_asc(tmp_path / "t.asc", np.full((4, 4), 100), 250), domain)
    problem = ouu.Problem(
        domain,
        random={"k": ouu.Matern(nu=1.5, variance=0.0, correlation_length=500)},
        equation=ouu.Equation(diffusion=lambda x, k: raster(x) * k.exp(), flux={"top": 0.0, "bottom": 0.0}),
        loss=lambda u, mesh: mesh.integrate(u) / 1e6,
        alpha=0,
    )
    assert ouu.estimate(problem, 1e-3).objective == pytest.approx(10 / 12, rel=2e-3)


@pytest.fixture(scope="module")
def aquifer():
    """A square kilometre with a `canal`, one cell wide, and a `lake`."""
    points, cells = grid(40, 40)
    centres = 1000 * points[cells].mean(axis=1)
    zones = {"canal": abs(centres[:, 0] - 512.5) < 1, "lake": (abs(centres - 250) < 100).all(axis=1)}
    sets = {name: [np.flatnonzero(inside)] for name, inside in zones.items()}
    return ouu.mesh_domain(meshio.Mesh(1000 * points, [("quad", cells)], cell_sets=sets))


def mean_head(domain, **terms):
    return value_of(domain, lambda u, mesh: mesh.integrate(u) / 1e6, diffusion=100.0, source=1e-3, **terms)


@pytest.mark.parametrize("level", [10.0, lambda x: 10 + 0 * x[..., 0]])
def test_a_canal_holds_its_head_throughout(aquifer, level):
    terms = {"dirichlet": 10.0, "flux": {(lambda x: x[:, 0] > 1): 0.0}, "fixed": {"canal": level}}
    assert mean_head(aquifer, **terms) == pytest.approx(10 + 1e-8 * (500**3 / 12 + 475**3 / 3), abs=1e-3)


def test_a_lake_takes_all_the_recharge_of_a_closed_basin(aquifer):
    terms = {"diffusion": 100.0, "source": 1e-3, "flux": {(lambda x: x[:, 0] > -1): 0.0}, "fixed": {"lake": 10.0}}
    assert state_at(aquifer, (250, 250), **terms) == pytest.approx(10)
    assert value_of(aquifer, lambda u, mesh: mesh.outflow(u, "lake"), **terms) == pytest.approx(1000)


def test_a_zone_in_dirichlet_that_hardly_touches_the_boundary_is_named(aquifer):
    with pytest.warns(ouu.InputWarning, match=r"'canal'.*`fixed`"):
        mean_head(aquifer, dirichlet={"canal": 10.0})
    with pytest.raises(ouu.InputError, match=r"'lake', which does not touch the boundary.*`fixed`"):
        ouu.estimate(ouu.Problem(aquifer, ouu.Matern(variance=0.0), 0.0, dirichlet={"lake": 10.0}), 0.0)


def test_a_random_level_of_a_lake_has_its_mean(aquifer):
    equation = ouu.Equation(source=0.0, flux={(lambda x: x[:, 0] > -1): 0.0}, fixed={"lake": lambda level: level})
    random = {"level": ouu.Uniform(0, 3)}
    problem = ouu.Problem(aquifer, random=random, equation=equation, loss=lambda u, mesh: mesh.integrate(u**2), alpha=0)
    assert ouu.estimate(problem, 0.0, 1e9).objective == pytest.approx(3e6, rel=0.05)


def test_wells_come_from_a_table(tmp_path):
    path = tmp_path / "wells.csv"
    path.write_text("Well,Northing,Easting,Radius (m)\nA,0.25,0.5,0.1\nB,0.75,0.625,0.2\n")

    def gradient(wells):
        problem = ouu.Problem(ouu.unit_box(2, 3), equation=ouu.Equation(), target=lambda x: x[:, 0], actuator=wells)
        return ouu.estimate(problem, [1.0, 2.0]).gradient

    listed = ouu.Wells([(0.5, 0.25), (0.625, 0.75)], [0.1, 0.2])
    assert torch.equal(gradient(ouu.Wells(path, f"{path}:Radius")), gradient(listed))


@pytest.fixture
def lake(tmp_path):
    """A site whose zone 2 is a lake, and heads by cell that are 100 there and 0 elsewhere."""
    zones = np.ones((6, 8))
    zones[2:4, 2:4] = 2
    return ouu.mesh_domain(write_asc(tmp_path / "zones.asc", zones), 2), np.where(zones == 2, 100.0, 0.0)


@pytest.mark.parametrize("form", ["array", "raster", "random"])
def test_a_shore_has_the_head_of_the_lakes_own_cells(lake, form, tmp_path):
    domain, heads = lake
    raster = ouu.read_data(write_asc(tmp_path / "heads.asc", heads), domain, per_cell=True)
    level = {"array": heads.ravel(), "raster": raster, "random": lambda x, rise: raster(x) + rise}[form]
    equation = ouu.Equation(source=0.0, flux={"outline": 0.0}, fixed={2: level})
    random = {"rise": ouu.Uniform(-1e-6, 1e-6)} if form == "random" else {}
    problem = ouu.Problem(domain, random=random, equation=equation, target=100.0, alpha=0)
    estimate = ouu.estimate(problem, 0.0, 1.0)
    assert estimate.objective < 1e-9


@pytest.mark.parametrize("form", ["array", "file"])
def test_a_nodal_control_keeps_the_bounds_of_every_cell(form, tmp_path):
    domain, upper = ouu.box([(0, 3), (0, 3)], cells=3, levels=2), np.zeros((3, 3))
    upper[1, 1] = 1
    np.save(tmp_path / "upper.npy", upper)
    upper = upper if form == "array" else ouu.read_data(tmp_path / "upper.npy", domain, per_cell=True)
    control = ouu.minimize(ouu.Problem(domain, equation=ouu.Equation(), target=9.0, bounds=(0, upper))).control
    assert control.tolist() == (domain.points == 1.5).all(1).double().tolist()


@pytest.mark.parametrize("shape", [(2, 5), (3, 2, 4), (3, 3, 3)])
def test_blocks_may_be_as_many_as_the_axes(shape):
    domain, values = (
        ouu.box([(0, 1)] * len(shape), cells=shape, levels=2),
        np.random.default_rng(0).uniform(1, 9, shape),
    )
    centre = (0.5,) * len(shape)
    assert state_at(domain, centre, 1.0, diffusion=values) == state_at(domain, centre, 1.0, diffusion=values.ravel())


@pytest.mark.parametrize("source", [np.ma.masked_equal([1.0, 1, 7, 1], 7), np.array([1.0, 1, -9999, 1])])
def test_an_array_with_gaps_gets_a_warning(source):
    with pytest.warns(ouu.InputWarning, match="`source` has (masked entries|entries of -9999)"):
        state_at(ouu.box([(0, 1)], cells=4, levels=1), (0.5,), source=source)


def test_cells_that_touch_at_a_corner_get_a_warning(tmp_path):
    with pytest.warns(ouu.InputWarning, match=r"only at a corner, as at \(1.*, 1"):
        ouu.mesh_domain(write_asc(tmp_path / "site.asc", [[2, np.nan], [np.nan, 2]]))


def test_a_gslib_grid_may_call_its_values_z(tmp_path):
    (tmp_path / "zones.gslib").write_text("zones\n1 2 2 1 0.5 0.5 0 1 1 1\nz\n1\n1\n1\n2\n")
    assert len(ouu.mesh_domain(tmp_path / "zones.gslib").points) == 9
