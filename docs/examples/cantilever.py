"""Draw the cantilever that allows for an uncertain load, beside the one that ignores the uncertainty."""

import math

from matplotlib.figure import Figure

import ouu_torch as ouu


def main(levels=3):
    body = ouu.Elasticity(
        young=lambda control: 1e-9 + (1 - 1e-9) * control**3,
        poisson=0.3,
        dirichlet={"left": (0.0, 0.0)},
        point_forces={(60, 10): lambda angle: (angle.cos(), angle.sin())},
    )
    problem = ouu.Problem(
        ouu.box([(0, 60), (0, 20)], cells=(15, 5), levels=levels),
        random={"angle": ouu.Uniform(-math.pi / 6, math.pi / 6)},
        equation=body,
        actuator=ouu.MaterialDensity(radius=2.4),
        loss=lambda u, mesh: mesh.compliance(u),
        constraints=[ouu.Constraint(lambda control, mesh: mesh.integrate(control) / 1200, at_most=0.5)],
        alpha=0,
    )
    comparison = ouu.compare(problem, ouu.minimize(problem), samples=2000)
    designs = {"under the uncertain load": comparison.given, "ignoring the uncertainty": comparison.deterministic}
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    for panel, (title, design) in zip(figure.subplots(1, 2), designs.items(), strict=True):
        result = ouu.estimate(problem, design.control)
        density = result.control_field.cpu()
        panel.tripcolor(*result.points.cpu().T, triangles=result.cells.cpu(), facecolors=density, cmap="Greys")
        panel.set(title=f"{title}: mean compliance {design.mean:.1f}", aspect="equal")
    figure.savefig("cantilever.png", dpi=100)
    return comparison


if __name__ == "__main__":
    main()
