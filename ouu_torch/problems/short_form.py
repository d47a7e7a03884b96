"""The equation of `Problem(domain, field, ...)`: −∇·(a ∇u) = z + f, with a = exp(Z)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from ouu_torch.errors import InputError, check_type
from ouu_torch.geometry.named import NamedMesh
from ouu_torch.statement.covariance import Covariance, mean_of
from ouu_torch.statement.data import Cellwise, Data, Nodal, as_data
from ouu_torch.statement.distributions import GaussianField, ParametricField, RandomInput, as_inputs
from ouu_torch.statement.residual import CELLS, Density, Terms
from ouu_torch.statement.terms import Clamp, DataTerm, Lognormal, Pointwise, Term

SHORT_FORM_FIELD = "Z"
SHORT_FORM_DATA = ("source", "mean")
"""What a layer takes item by item, as it takes given data."""


def short_form_terms(
    field: object, source: object, clamp: Clamp, named: NamedMesh, items: Mapping[str, object]
) -> tuple[RandomInput, Terms]:
    """Z and the terms. The `items` may hold data in place of the `source` and of the field's mean."""
    check_type("field", field, Covariance | ParametricField, "Matern()")
    (random,), by_control = as_inputs({SHORT_FORM_FIELD: field}, named).values(), {"control"}
    diffusion: Term = Lognormal("diffusion", SHORT_FORM_FIELD, clamp=clamp)
    if not isinstance(random, GaussianField):
        diffusion = Pointwise("diffusion", _Exponential(clamp), {"field": SHORT_FORM_FIELD})
    if isinstance(mean := items.get("mean"), Data):
        if not (isinstance(field, Covariance) and isinstance(random, GaussianField)):
            raise InputError("Only a Gaussian field has a `mean`. Add given data to this one in an `equation`.")
        random = replace(random, mean=mean_of(field, named, mean))
        if isinstance(mean, Nodal | Cellwise) and mean.values.ndim > 1:
            by_control.add(SHORT_FORM_FIELD)
    load = items.get("source") or (None if source is None else as_data("source", source, named))
    densities = (Density(DataTerm("source", load), CELLS, -1.0),) if isinstance(load, Data) else ()
    return random, Terms(diffusion=(diffusion,), densities=densities, by_control=frozenset(by_control))


@dataclass(frozen=True)
class _Exponential:
    clamp: Clamp

    def __call__(self, field: Tensor) -> Tensor:
        return self.clamp(field.exp())
