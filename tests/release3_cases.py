"""The problems behind stored/format3, which release 0.3.0 wrote. Use only its public names here."""

import torch
from format1_cases import one_fine_mesh, square
from release2_cases import heads, mixed, paper, wells

import ouu_torch as ouu

LINE = ouu.box([(0, 1)], cells=4, levels=2)
X = LINE.points[:, 0]


def on_a_line(field, **options):
    equation = ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control, load: control + load)
    return ouu.Problem(LINE, random={"k": field}, given={"load": X}, equation=equation, target=0.1, **options)


def ensemble(**options):
    return on_a_line(ouu.Ensemble(torch.stack([torch.sin(j * (1 + X)) for j in range(11)])), **options)


def generated():
    return on_a_line(ouu.Generated(lambda z: torch.tanh(z[:, :1] * X + z[:, 1:]), ouu.Normal(size=2)))


def schedule():
    return ouu.Problem(
        LINE,
        random={"k": ouu.Matern(1.5, 0.3), "start": ouu.Uniform(0, 0.2)},
        equation=ouu.Equation(storage=1.0, diffusion=lambda k: k.exp(), initial_state=lambda start: start),
        time=ouu.Time(0.5, 8),
        actuator=ouu.Schedule(2, ouu.Wells([(0.5,)], radius=0.2)),
        target=0.1,
    )


def system():
    equations = {
        "head": ouu.Equation(diffusion=lambda k: k.exp(), source=lambda control: control),
        "salt": ouu.Equation(source=lambda head: 1 + head, reaction=lambda salt: salt**3),
    }
    return ouu.Problem(LINE, random={"k": ouu.Matern()}, equation=equations, target={"salt": 0.2})


def body():
    elasticity = ouu.Elasticity(
        young=lambda k: k.exp(), poisson=0.3, dirichlet={"left": (0.0, 0.0)}, force=lambda control: (0.0, control - 1)
    )
    return ouu.Problem(
        ouu.unit_box(2, 2),
        random={"k": ouu.Matern(1.5)},
        equation=elasticity,
        loss=lambda u, mesh: mesh.squared_norm(u).sum(-1),
        alpha=1e-2,
    )


def simulator():
    def decay(control, rate, level):
        steps = 2 ** (level + 2)
        return control * (1 - rate[:, None] / steps) ** steps

    return ouu.Problem(ouu.Simulator(decay, 2, levels=3), random={"rate": ouu.Uniform(0, 2)}, target=1.0)


def rough():
    """Its samples are drawn by importance."""
    return ouu.Problem(ouu.unit_box(2, 3), ouu.Matern(0.5, 2.0, 0.3), square)


def chance():
    return wells(constraints=[ouu.Constraint(heads, 0.8, probability=0.9)])


PROBLEMS = {
    "paper": paper,
    "cvar": lambda: paper(risk=ouu.CVaR(0.8)),
    "rough": rough,
    "beneath": one_fine_mesh,
    "mixed": lambda: mixed(alpha=1e-2),
    "chance": chance,
    **{make.__name__: make for make in (ensemble, generated, schedule, system, body, simulator)},
}
TOLERANCES = {"cvar": 1e-3, "rough": 1e-3, "beneath": 1e-3, "mixed": 3e-4, "chance": 0.1, "body": 1e-2}


def minimize(name, **options):
    return ouu.minimize(PROBLEMS[name](), TOLERANCES.get(name, 1e-4), **options)


def layers():
    losses = {name: ouu.ExpectedLoss(make(), samples=4) for name, make in PROBLEMS.items() if name != "chance"}
    others = {
        "published": ouu.ExpectedLoss(paper(), samples=4, **ouu.PAPER),
        "state": ouu.ExpectedState(schedule(), samples=2),
        "probability": ouu.Expectation(wells(), ouu.Constraint(heads, 0.8, probability=0.9), samples=16),
        "optimum": ouu.OptimalControl(ensemble(alpha=1e-2), samples=2),
        "field": ouu.RandomField(LINE, ouu.Matern(1.5)),
    }
    return torch.nn.ModuleDict(losses | others)


def argument(name, layer):
    """A control, or else normals or a target."""
    shapes = {"schedule": (2, 1), "state": (2, 1), "simulator": (2,), "probability": (2,)}
    shape = (layer.dimension,) if name == "field" else shapes.get(name) or (len(layer.problem.points),)
    return (1 + torch.arange(torch.Size(shape).numel(), dtype=torch.float64).sin()).reshape(shape)


def outputs(layers):
    """Each layer's value and gradient."""
    results = {}
    for name, layer in layers.items():
        x = argument(name, layer).requires_grad_()
        value = layer(x).sum()
        results[name] = torch.cat([value.detach()[None], torch.autograd.grad(value, x)[0].flatten()])
    return results
