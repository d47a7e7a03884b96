"""The cookies problem of the UM-Bridge benchmarks: eight discs of random conductivity around a heated square."""

import torch
from matplotlib.figure import Figure

import ouu_torch as ouu

CENTRES = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8) if (a, b) != (0.5, 0.5)]


def heated(x):
    return ((x - 0.5).abs() <= 0.1 + 1e-9).all(-1)


def conductivity(x, y):
    discs = ((x - torch.tensor(CENTRES).to(x)).norm(dim=-1) < 0.13).to(y)  # (cells, discs)
    return 1 + discs @ y.T


def heat_in_the_square(u, mesh):
    """∫ u over the square, by the trapezoidal rule: its edges count half, and its corners a quarter."""
    offsets = (mesh.points - 0.5).abs()
    shares = torch.where((offsets - 0.1).abs() < 1e-9, 0.5, (offsets < 0.1).to(u)).prod(-1)
    return mesh.integrate(shares * u)


def main(levels=5, tolerance=2e-5):
    problem = ouu.Problem(
        ouu.box([(0, 1), (0, 1)], cells=20, levels=levels),
        random={"y": ouu.Uniform(-0.99, -0.2, size=8)},
        equation=ouu.Equation(diffusion=conductivity, source=lambda x: 100 * heated(x)),
    )
    heat, no_control = ouu.Expectation(problem, heat_in_the_square), torch.zeros_like(problem.points[:, 0])
    heat.adapt(no_control, tolerance=tolerance)
    value = heat(no_control).item()
    print(f"E ∫ u = {value:.6f} ± {heat.rmse:.0e}; the benchmark has 0.064202")

    side = 20 * 2 ** (levels - 1) + 1
    figure = Figure(figsize=(4.4, 3.6), layout="constrained")
    panel = figure.subplots()
    image = panel.imshow(
        ouu.ExpectedState(problem)(no_control).reshape(side, side).T, origin="lower", extent=(0, 1, 0, 1)
    )
    panel.set(title="mean state", xlabel="x", ylabel="y")
    figure.colorbar(image)
    figure.savefig("cookies.png", dpi=100)
    return value


if __name__ == "__main__":
    main()
