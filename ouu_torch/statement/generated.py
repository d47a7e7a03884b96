"""A random field that a function or a network makes from random numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ouu_torch.devices import HOST, placed
from ouu_torch.errors import InputError, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.model.base import TRIAL_SAMPLES, trial_pattern
from ouu_torch.model.binding import captures_gradient, module_tensors
from ouu_torch.model.calling import call
from ouu_torch.model.checks import depends_on_batch
from ouu_torch.statement import cell_values
from ouu_torch.statement.data import Cellwise, Nodal, kind_of
from ouu_torch.statement.distributions import Distribution, FieldOfVariables, ParametricField, variables_of


class Generated(ParametricField):
    """A random field that a function or a network makes from a few random numbers.

    Args:
        function: maps draws (samples, size) to fields (samples, nodes or cells) on the finest mesh. On a box it may
            return images (samples, 1, nx, ny), indexed as `Domain.shape` says. It must treat each sample alone. If it
            is a module, layers give its parameters gradients.
        latent: the distribution of the draws, a `Normal` or a `Uniform` with a `size`.

    Raises:
        InputError: if the fields have another size than the mesh, or the function mixes samples or draws random
            numbers, as a network in training mode may.

    Example:
        >>> decoder = torch.nn.Sequential(torch.nn.Linear(3, 81), torch.nn.Tanh())
        >>> problem = ouu.Problem(ouu.unit_box(2, 2), ouu.Generated(decoder, ouu.Normal(size=3)), target=0.1)
        >>> ouu.ExpectedLoss(problem)(torch.ones(81)).backward()
        >>> decoder[0].weight.grad.shape
        torch.Size([81, 3])
    """

    def __init__(self, function: Callable[[Tensor], Tensor], latent: Distribution) -> None:
        super().__init__()
        if not callable(function):
            raise InputError(f"`function` must map draws (samples, size) to (samples, nodes), not be {function!r:.60}.")
        check_type("latent", latent, Distribution, "Normal(size=8)")
        self.function, self.latent = function, latent

    def _on(self, name: str, named: NamedMesh) -> "Generator":
        generator = Generator(name, variables_of(self.latent, self.latent.size), self.function, Nodal)
        try:
            with torch.no_grad():
                values, apart = generator.trial(TRIAL_SAMPLES), generator.trial(2)
        except RuntimeError as error:
            error.add_note(f"Generated draws {len(generator.variables)} numbers a sample, by the `size` of `latent`.")
            raise
        if (kind := kind_of(values.shape[1], named)) is None:
            raise InputError(
                f"The `function` of {name!r} must return a value for each of {cell_values.counts(named)}, but it gives "
                f"each sample {values.shape[1]}."
            )
        if depends_on_batch(values[:2], apart, share=0.0):
            raise InputError(
                f"The `function` of {name!r} gives other fields for the same draws. It must treat each sample alone, "
                "and draw no random numbers itself. If it is a network, call .eval() on it."
            )
        return replace(generator, kind=kind)


@dataclass(frozen=True, eq=False)
class Generator(FieldOfVariables):
    """Its values make data of a `kind`, on a mesh that has since been refined by the `transfers`."""

    function: Callable[[Tensor], Tensor]
    kind: type[Nodal | Cellwise]
    transfers: tuple[Transfer, ...] = ()

    @property
    def tensors(self) -> dict[str, Tensor]:
        return module_tensors(self.function)

    def values(self, latent: Tensor, tensors: dict[str, Tensor]) -> Tensor:
        """(B, size) ↦ (B, nodes or cells), with `tensors` in place of its own."""
        values = call(self.name, self.function, {"latent": latent.clone()}, {}, tensors)
        if not isinstance(values, Tensor) or not values.is_floating_point() or values.shape[:1] != latent.shape[:1]:
            made = f"the shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"{values!r:.60}"
            raise InputError(
                f"The `function` of {self.name!r} must map draws {tuple(latent.shape)} to real values "
                f"({len(latent)}, nodes), not to {made}."
            )
        data = self.kind(self.name, values.reshape(len(latent), -1).to(latent))
        for transfer in self.transfers:
            data = data.refined(transfer)  # type: ignore[assignment]
        return data.values

    def trial(self, samples: int) -> Tensor:
        """For made-up draws, on the host. They have a graph if it uses a parameter that is not its own."""
        offset, scale = (x.detach().cpu() for x in self.variables.affine)
        tensors = {name: placed(x.detach(), HOST, torch.float64) for name, x in self.tensors.items()}
        return self.values(offset + scale * trial_pattern(0, samples, len(offset)), tensors)

    def check_gradients(self) -> None:
        if self.trial(2).requires_grad:
            is_wrapped = not isinstance(self.function, nn.Module)
            remedy = (
                "Give the network itself, or an nn.Module that holds it." if is_wrapped else "Let the module own it."
            )
            raise captures_gradient(self.name, remedy)

    def summary(self, named: NamedMesh) -> Tensor:
        return self.trial(2)

    def refined(self, transfer: Transfer) -> "Generator":
        return replace(self, transfers=(*self.transfers, transfer))
