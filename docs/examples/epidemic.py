"""An ODE as a simulator: the least distancing that keeps an epidemic within the hospitals' capacity.

The model is Kermack and McKendrick's, with made-up numbers.
"""

import torch
from matplotlib.figure import Figure

import ouu_torch as ouu

PERIODS, DAYS, CAPACITY = 12, 10, 0.08


def infected(control, level, contacts, recovery):
    """The share that is ill at the end of each period, (samples, PERIODS). `control` is each period's distancing."""
    steps, shares = 4 * 2**level, []
    step = DAYS / steps

    def slopes(state, rate):
        susceptible, ill = state
        new = rate * susceptible * ill
        return torch.stack([-new, new - recovery * ill])

    state = torch.stack([torch.full_like(contacts, 0.99), torch.full_like(contacts, 0.01)])
    for distancing in control.T:
        rate = contacts * (1 - distancing)
        for _ in range(steps):  # The midpoint rule.
            state = state + step * slopes(state + step / 2 * slopes(state, rate), rate)
        shares.append(state[1])
    return torch.stack(shares, dim=-1)


def problem(levels=3):
    return ouu.Problem(
        ouu.Simulator(infected, control_size=PERIODS, levels=levels),
        random={"contacts": ouu.Normal(0.25, 0.02, cut=3), "recovery": ouu.Uniform(0.09, 0.11)},
        alpha=1.0,
        bounds=(0, 0.8),
        constraints=[ouu.Constraint(lambda u: u, at_most=CAPACITY, probability=0.9)],
    )


def main(levels=3, picture="epidemic.png"):
    task = problem(levels)
    result = ouu.minimize(task, tolerance=0.02, initial=0.5)
    comparison = ouu.compare(task, result, samples=4000, tolerance=1e-3)
    chances = [spread.constraints[0].value.min().item() for spread in (comparison.given, comparison.deterministic)]
    print(result)
    print(
        f"The worst period is within capacity with P = {chances[0]:.2f}, and {chances[1]:.2f} if planned for the mean."
    )

    days = DAYS * torch.arange(PERIODS + 1)
    mean, std = result.mean_state.cpu(), result.std_state.cpu()
    figure = Figure(figsize=(8.4, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.stairs(result.control.cpu(), days, label="with 90 % certainty", linewidth=2)
    left.stairs(comparison.deterministic.control.cpu(), days, label="planned for the mean", linestyle="--")
    left.set(title="distancing", xlabel="day")
    left.legend(loc="upper right", fontsize="small")
    right.fill_between(days[1:], mean - std, mean + std, alpha=0.3, label="± standard deviation")
    right.plot(days[1:], mean, label="mean")
    right.axhline(CAPACITY, color="k", linestyle=":", label="capacity")
    right.set(title="share that is ill", xlabel="day", ylim=(0, None))
    right.legend(loc="lower center")
    figure.savefig(picture)
    return chances


if __name__ == "__main__":
    main()
