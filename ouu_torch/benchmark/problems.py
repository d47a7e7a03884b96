"""The paper's problems."""

import torch
from torch import Tensor

import ouu_torch as ouu

SMOOTHNESS = {"matern05": 0.5, "matern25": 2.5}


def paper_problem(nu: float, levels: int = 7) -> ouu.Problem:
    return ouu.Problem(ouu.unit_box(2, levels), ouu.Matern(nu), target)


def target(points: Tensor) -> Tensor:
    return ((points - 0.5).abs() <= 0.25).all(-1)


def control(points: Tensor) -> Tensor:
    return 5 * (1 - torch.cos(2 * torch.pi * points)).prod(-1)
