"""How a risk's threshold and smoothing follow the losses, which its second derivatives depend on.

If the threshold t moves by b/(1 + a) and the smoothing is divided by 1 + a, an excess x = Q − t becomes
y = x + a x − b. The conditions that fix t and the smoothing are means of functions of y. Expanded in a and b, they need
only the moments E xʲ v⁽ᵏ⁾(x), which one pass over the samples gives with their graph.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ouu_torch.risks.measures import Regret
from ouu_torch.risks.quantile import SMOOTHING

_TERMS = [(k, j) for k in range(4) for j in range(k + 1)]  # The derivative k and the power j of each moment.


class Fit(NamedTuple):
    """The thresholds and regrets of all rows. Under the mean, t = 0 and v is the identity."""

    threshold: Tensor  # t, (rows,)
    regret: Regret
    is_quantile: Tensor  # (rows,)
    at_most: Tensor  # Of the rows that are constraints, and infinite for the others: (rows,).
    usual_slope: Tensor  # 1 for a risk in which most samples count, and else 0: (rows,).
    has_fitted_smoothing: Tensor  # Whether a row is a CVaR that chooses its own: (rows,).
    can_follow: (
        bool  # Whether they can follow the losses. A user's `fit` may make a regret in a way that only it knows.
    )

    @property
    def ends(self) -> Tensor:
        """A quantile's v far below t and far above it, (rows, 2). They are one over the density apart."""
        far = torch.linspace(-1e150, 1e150, 2, dtype=self.threshold.dtype, device=self.threshold.device)
        return torch.where(self.is_quantile[:, None], self.regret(far.expand(len(self.threshold), 2)), far.sign())


def moment_terms(regret: Regret, excess: Tensor) -> list[Tensor]:
    """xʲ v⁽ᵏ⁾(x), and then 1, x and x², each in the shape of the `excess` x."""
    keeps_graph = torch.is_grad_enabled() and excess.requires_grad
    with torch.enable_grad():
        x = excess.clone() if keeps_graph else excess.detach().requires_grad_()
        derivatives = [regret(x)]
        for _ in range(3):
            derivatives.append(_slope(derivatives[-1], x))
    terms = [excess**j * (derivatives[k] if keeps_graph else derivatives[k].detach()) for k, j in _TERMS]
    return [*terms, torch.ones_like(excess), excess, excess**2]


def change_with_threshold(fit: Fit, moments: Tensor) -> Tensor:
    """Zeros (rows,), whose first two derivatives are those that t + E v(Q − t) lacks while its `fit` is held fixed."""
    device = moments.device
    is_quantile, is_fitted = fit.is_quantile.to(device), fit.has_fitted_smoothing.to(device)
    m = dict(zip(_TERMS, moments.unbind(-1), strict=False))
    value = _Mean(m[0, 0], m[1, 0], m[1, 1], m[2, 0], m[2, 1], m[2, 2])
    slope = _Mean(m[1, 0], m[2, 0], m[2, 1], m[3, 0], m[3, 1], m[3, 2])
    by_smoothing = _Mean(  # Of v − x v′.
        m[0, 0] - m[1, 1], -m[2, 1], -m[2, 2], -m[2, 0] - m[3, 1], -m[2, 1] - m[3, 2], -m[2, 2] - m[3, 3]
    )
    zero = torch.zeros_like(m[0, 0])
    follows_spread = _Mean(-_sharpening(fit, *moments[:, len(_TERMS) :].unbind(-1)), zero, zero + 1, zero, zero, zero)
    a, b = _root(value.where(is_quantile, slope), by_smoothing.where(is_fitted, follows_spread))
    change = torch.where(is_quantile, b, b + value.at(a, b)) / (1 + a) - m[0, 0]
    return change - change.detach()


class _Mean(NamedTuple):
    """E f(y) to second order in a and b, from the means of f, f′, x f′, f″, x f″ and x² f″."""

    plain: Tensor
    slope: Tensor
    slope_x: Tensor
    curvature: Tensor
    curvature_x: Tensor
    curvature_xx: Tensor

    def at(self, a: Tensor, b: Tensor) -> Tensor:
        second = a**2 * self.curvature_xx - 2 * a * b * self.curvature_x + b**2 * self.curvature
        return self.plain + a * self.slope_x - b * self.slope + second / 2

    def where(self, rows: Tensor, other: "_Mean") -> "_Mean":
        return _Mean(*(ours.where(rows, theirs) for ours, theirs in zip(self, other, strict=True)))


def _root(first: _Mean, second: _Mean) -> tuple[Tensor, Tensor]:
    """The a and b that keep both means as they are. Two steps under a fixed Jacobian are exact to second order."""
    first_a, first_b, second_a, second_b = (
        x.detach() for x in (first.slope_x, -first.slope, second.slope_x, -second.slope)
    )
    determinant = first_a * second_b - first_b * second_a
    inverse = torch.where(determinant != 0, 1 / determinant, 0.0)  # A mean has no threshold.
    a = b = torch.zeros_like(determinant)
    for _ in range(2):
        f, g = (own.at(a, b) - own.plain.detach() for own in (first, second))
        a, b = a - inverse * (second_b * f - first_b * g), b - inverse * (first_a * g - second_a * f)
    return a, b


def _sharpening(fit: Fit, weight: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """a for a quantile, whose smoothing is a share of the standard deviation unless outliers make that up. Else 0."""
    variance = (second - first**2 / weight).abs()
    with torch.enable_grad():
        x = torch.zeros_like(fit.threshold[:, None], requires_grad=True)
        width = fit.ends.diff()[:, 0] / (4 * _slope(fit.regret(x), x)[:, 0].detach())
    is_share = torch.isclose(width.to(variance), SMOOTHING * variance.detach().sqrt(), rtol=1e-4, atol=0.0)
    variance = variance.where(fit.is_quantile.to(variance.device) & is_share, 1.0)
    return (variance.detach() / variance).sqrt() - 1


def _slope(values: Tensor, x: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]
