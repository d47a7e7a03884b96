"""Refuse a lognormal field whose values leave the range of their dtype."""

import math

import torch
from torch import Tensor

from ouu_torch.errors import NumericalError


def check_range(coefficient: Tensor) -> None:
    """Refuse values of exp(Z) whose squares leave the dtype's range."""
    limit = math.sqrt(torch.finfo(coefficient.dtype).max)
    low, high = torch.aminmax(coefficient.detach())
    if not (low * limit > 1) & (high < limit):
        raise overflow(coefficient.dtype, f"it ranges from {float(low):.3g} to {float(high):.3g}")


def overflow(dtype: torch.dtype, evidence: str) -> NumericalError:
    name = str(dtype).removeprefix("torch.")
    return NumericalError(f"exp(Z) overflows {name}: {evidence}. Lower `variance`, or bring `mean` nearer to 0.")
