"""The mean of a field that is conditioned on measurements."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ouu_torch.fields.kriging import Kriging
from ouu_torch.geometry.sites import Sites
from ouu_torch.geometry.transfer import Transfer
from ouu_torch.statement.data import Data


@dataclass(frozen=True, eq=False)
class KrigedMean(Data):
    """prior(x) + c(x)ᵀ S⁻¹ (values − prior(measured points)). Gradients reach the prior through both terms."""

    prior: Data
    kriging: Kriging
    measured_sites: Sites
    measured_prior: Data  # The prior on the mesh of `measured_sites`, which is never refined.

    def unchecked(self, sites: Sites) -> Tensor:
        prior = self.prior.unchecked(sites)
        return prior + self.kriging.shift(sites.points, self.residuals()).to(prior.device)

    def residuals(self) -> Tensor:
        """The measured values less the prior mean, (m,)."""
        return torch.from_numpy(self.kriging.measurements.values) - self.measured_prior.at(self.measured_sites).cpu()

    @property
    def identity(self) -> object:
        return None if self.prior.identity is None else (self.prior.identity, self.kriging)

    def refined(self, transfer: Transfer) -> Data:
        return replace(self, prior=self.prior.refined(transfer))
