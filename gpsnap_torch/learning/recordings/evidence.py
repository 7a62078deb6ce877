"""From the pooled sums to the GP's observations, and back to weights for parts of the data or of the model."""

import torch
from torch import Tensor

from gpsnap_torch.gp.posterior import AxisEvidence
from gpsnap_torch.gp.series import Sizes
from gpsnap_torch.learning.recordings.pool import Pool
from gpsnap_torch.learning.ridge import at_zero, root_of
from gpsnap_torch.tensors import identity

# In units of a weight's noise. float64 holds no digit of the noise beside a prior variance much above the ceiling, so
# a weight that is larger than its root allows is taken off first, and is then free.
_CEILING, _FREE = 1e10, 1e8
_LEAST_NOISE = 0.02  # of the white noise that is as bad as the residual; no combination of weights is given less


class AxisPosterior:
    """The GP of one axis, with its hyperparameters fitted.

    The sums b = Xᵀy of the recordings are G w plus noise, with G = XᵀX. That noise has the covariance B = XᵀΩX, where
    Ω is that of the residual. With G = RᵀR, the observations R⁻ᵀb = R w + ε are whitened by the covariance of ε. So
    the weights minimise the tracking error, and their σ allows for a residual that is coloured and comes in bursts.

    Attributes:
        mean: of the weights, `(weights,)`, and their `covariance`.
    """

    def __init__(self, pool: Pool) -> None:
        self.pool, design, gram = pool, pool.design, pool.gram
        power = gram.diagonal()[:-1]
        self._unit = unit = power.maximum(1e-6 * pool.largest(power)).rsqrt()
        columns, scope = design.columns, design.scope
        self.constant = ~design.flags(weight.varies for weight in design.weights)
        own = [k for k, p in enumerate(scope.parameters(design.axis)) if scope.basis.columns[p].axis == design.axis]
        used = pool.sizes > 0
        free = (design.flags(w.signal in own for w in design.weights) & self.constant) & used
        free |= (pool.weights / unit).square() > _FREE
        self._centre = pool.weights * free

        eye, scaled = identity(len(unit), unit), unit * unit[:, None]
        root = root_of(gram[:-1, :-1] * scaled)
        self.scatter = pool.scatter()
        inverse = torch.linalg.solve_triangular(root, eye, upper=False)
        noise = root_of(inverse @ (self.scatter * scaled) @ inverse.T, _LEAST_NOISE)
        values = inverse @ (unit * (gram[:-1, -1] - gram[:-1, :-1] @ self._centre))
        white = torch.linalg.solve_triangular(noise, torch.column_stack([root.T, values]), upper=False)
        rows = torch.linalg.qr(white, mode="r").R

        signal = unit.new_tensor([2 * k + bool(d) for k, d in zip(columns.signal, columns.detail, strict=True)])
        spread = (signal[:, None] == signal).to(unit) @ (pool.sizes * ~self.constant)
        level, spread, ceiling = (part / unit.square() for part in (pool.sizes * self.constant, spread, pool.ceiling))
        ceiling = ceiling.clamp(1e-100, _CEILING)
        sizes = Sizes(
            level.minimum(ceiling), spread.minimum(ceiling) + 1e-100, 4 * ceiling, _FREE * free.to(unit), used.to(unit)
        )
        effect = pool.sums[-1].grams.sum(0).diagonal()[:-1] / pool.sums[-1].rows
        evidence = AxisEvidence(
            columns,
            scope.parameters(design.axis),
            rows[:, :-1].contiguous(),
            rows[:, -1].contiguous(),
            self._centre,
            unit,
            effect,
            sizes,
            scope.kernel,
        )
        self._use(evidence.fitted())
        if (bound := at_zero(self.mean, self.covariance, pool.positive)).any():
            self._use(self.evidence.without(bound))

    def using(self, kept: Tensor, free: Tensor, grams: Tensor) -> tuple[Tensor, Tensor]:
        """The weights `(..., weights)` for `grams` `(..., weights + 1, weights + 1)`, and their derivative by Xᵀy.

        Args:
            kept: flags the weights that are used, with their prior.
            free: flags those of them that get none, as they may have to stand in for others.
        """
        (own,), unit = kept.nonzero(as_tuple=True), self._unit[kept]
        prior = self._prior[own][:, own] + (_FREE * free[own].to(unit)).diag_embed()
        gram, centre = grams[..., own, :], self.evidence.centre[own]
        square = gram[..., own] * unit * unit[:, None]
        factors = torch.linalg.lu_factor(prior @ square + identity(len(own), unit))
        pull = unit * (gram[..., -1] - gram[..., own] @ centre)
        weights = grams.new_zeros(*grams.shape[:-2], len(kept))
        weights[..., own] = centre + unit * torch.linalg.lu_solve(*factors, prior @ pull[..., None])[..., 0]
        if grams.ndim > 2:
            return weights, weights
        slope = grams.new_zeros(len(kept), len(kept))
        slope[own[:, None], own] = torch.linalg.lu_solve(*factors, prior) * unit * unit[:, None]
        return weights, slope

    def _use(self, evidence: AxisEvidence) -> None:
        mean, covariance = evidence.belief
        self.evidence, self._prior = evidence, evidence.model().prior()
        self.mean, self.covariance = evidence.centre + self._unit * mean, covariance * self._unit * self._unit[:, None]
