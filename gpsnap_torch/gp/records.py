"""What goes into the regression, and what comes out."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Prediction:
    """Parameters at some positions.

    Attributes:
        mean: `(..., parameters)`.
        std: `(..., parameters)`.
        outside: whether a position lies beyond the range of the trained ones, `(...)`.
    """

    mean: Tensor
    std: Tensor
    outside: Tensor


def outside(positions: Tensor, trained: Tensor, span: Tensor) -> Tensor:
    """`Prediction.outside`, for `trained` `(points, d)` and the `span` `(d,)` of each variable."""
    low, high = trained.aminmax(dim=0)
    return ((positions < low - 1e-9 * span) | (positions > high + 1e-9 * span)).any(-1)


@dataclass(frozen=True, eq=False)
class Observations:
    """What is known at the trained positions.

    Attributes:
        positions: `(points, d)`.
        values: `(points, parameters)`.
        covariance: of the values, `(points, parameters, parameters)`.
        metric: R, such that a step Δθ changes the error by ‖R Δθ‖, `(points, parameters, parameters)`, if known.
        overlap: ⟨eᵢ, eⱼ⟩ of the errors left at the values, without noise, `(points, points)`; given with `metric`.
    """

    positions: Tensor
    values: Tensor
    covariance: Tensor
    metric: Tensor | None = None
    overlap: Tensor | None = None

    def first(self, count: int) -> "Observations":
        metric = None if self.metric is None else self.metric[:count]
        overlap = None if self.overlap is None else self.overlap[:count, :count]
        return Observations(self.positions[:count], self.values[:count], self.covariance[:count], metric, overlap)
