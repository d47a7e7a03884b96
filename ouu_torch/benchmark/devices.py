"""What the default training asks of a GPU, counted on a simulated one, and timed on any real one."""

import torch

import ouu_torch as ouu
from ouu_torch.benchmark.problems import paper_problem
from ouu_torch.benchmark.second_device import SecondDevice
from ouu_torch.benchmark.timing import table
from ouu_torch.devices import automatic_device


def on_a_gpu() -> None:
    rows = []
    for solver in ("auto", "cg"):
        with SecondDevice() as counts:
            ouu.minimize(paper_problem(0.5), device="meta", solver=solver)
        row = {"solver": solver, "kernel launches": counts.launches, "host synchronizations": counts.waits}
        rows.append(row | {"peak GB": counts.peak / 1e9})
    table("The default training on a simulated GPU with 8 GB", rows)
    if (device := automatic_device()).type != "cuda":
        print("\nNo GPU was found, so none was timed.")
        return
    rows = []
    for name, solver in (("cpu", "auto"), ("cuda", "auto"), ("cuda", "cg")):
        first, second = (ouu.minimize(paper_problem(0.5), device=name, solver=solver).seconds for _ in range(2))
        rows.append({"device": name, "solver": solver, "first run, s": first, "second run, s": second})
    table(f"The default training on {torch.cuda.get_device_name(device)}", rows)
