"""Print the benchmark's tables."""

import argparse
import platform

import torch

from ouu_torch.benchmark import (
    commands,
    devices,
    equations,
    growth,
    hard,
    layers,
    meshes,
    solvers,
    systems,
    time_steps,
    workplaces,
)

_SECTIONS = {
    "solvers": solvers.against_peers,
    "cube": solvers.against_peers_in_3d,
    "scaling": solvers.scaling,
    "cg": solvers.iterations,
    "commands": commands.whole_runs,
    "hard": hard.hard_problems,
    "constraints": growth.many_constraints,
    "levels": growth.poor_levels,
    "gpu": devices.on_a_gpu,
    "start": workplaces.start_up,
    "shared": workplaces.two_at_once,
    "parallel": commands.parallel,
    "layer": commands.layer,
    "overhead": layers.overhead,
    "batches": layers.batches,
    "torch-fem": layers.against_torch_fem,
    "levers": commands.levers,
    "equations": equations.general_equations,
    "steps": time_steps.against_scipy,
    "heat": time_steps.heat,
    "long": time_steps.long_trajectories,
    "elasticity": systems.elasticity,
    "chain": systems.chain,
    "meshes": meshes.one_fine_mesh,
    "paper": commands.against_the_paper,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(_SECTIONS)}; default all")
    sections = parser.parse_args().sections or list(_SECTIONS)
    for unknown in set(sections) - set(_SECTIONS):
        parser.error(f"a section must be one of {', '.join(_SECTIONS)}, not {unknown!r}")
    capability = torch.backends.cpu.get_cpu_capability()
    print(f"{platform.machine()} with {capability}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for section in sections:
        _SECTIONS[section]()
