"""How the error answers to a force when friction holds the axis at each stop.

The linear loop would pull an axis that stopped short onto its target. Friction keeps it where it stopped, the
integrator winds up through the rest, and the next move starts with a jolt. So a small force just before a stop matters
far more than SG says, and one during the rest hardly at all. The response here is that of the loop linearised along
the recording: through each rest, friction is a spring that is anchored where the axis stopped.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning.recordings import filters

_SHORTEST = 6  # rows; a shorter rest is only a reversal
_GIVES = 3e-3  # of the loop's largest compliance; no hold is stiffer, since the rows could not resolve it


class Holding:
    """Adds the effect of friction's holding force to responses of the linear loop.

    Args:
        rests: the first row of each, and the row after its last.
        impulse: SG, `(any length,)`, with its start at the row `filters.SPREAD`.
        compliance: of the friction at rest, in position per force.
    """

    def __init__(self, rests: Sequence[tuple[int, int]], impulse: Tensor, compliance: float) -> None:
        self._rests: list[tuple[int, int, Tensor, Tensor]] = []
        least = _GIVES * torch.fft.rfft(impulse).abs().max()
        for first, end in (rest for rest in rests if rest[1] - rest[0] >= _SHORTEST):
            forces = _hats(end - first, impulse)
            response = filters.convolved(pad(forces, (0, len(impulse))), impulse)[:, filters.SPREAD :]
            held = response[:, : end - first] + compliance * forces
            gram = held @ held.T + least**2 * forces @ forces.T
            self._rests.append((first, end, -torch.linalg.solve(gram, held).T, response))

    def __call__(self, errors: Tensor) -> Tensor:
        """From `(..., rows)` in the linear loop. Each rest changes all that follows it."""
        errors = errors.clone()
        for first, end, force, response in self._rests:
            moved, later = (
                errors[..., first:end] - errors[..., first, None],
                errors[..., first : first + response.shape[1]],
            )
            later += moved @ force @ response[:, : later.shape[-1]]
        return errors


def rests_of(still: Tensor) -> list[tuple[int, int]]:
    """The stretches of `still` `(rows,)` that are long enough."""
    edges = pad(still.int(), (1, 1)).diff().nonzero().view(-1, 2).tolist()
    return [(first, end) for first, end in edges if end - first >= _SHORTEST]


def compliance_of(rests: Sequence[tuple[Tensor, Tensor]]) -> float:
    """How far the axis gave way as the force changed, from the position and the force `(rows,)` through each rest."""
    if not rests:
        return 0.0
    thirds = torch.stack(
        [torch.stack([part.mean(-1) for part in torch.stack(rest).tensor_split(3, -1)]) for rest in rests]
    )
    moved, pushed = (thirds[:, 2] - thirds[:, 1]).T
    ratios = moved / pushed.where(pushed != 0, 1.0)
    order = ratios.argsort()  # the median, with each rest counting by how hard it was pushed
    weights = pushed[order].abs().sqrt().cumsum(0)
    return max(ratios[order][weights >= weights[-1] / 2][0].item(), 0.0)


def _hats(rows: int, like: Tensor) -> Tensor:
    """Piecewise linear forces `(knots, rows)`, with the knots close together at the start."""
    knots = like.new_tensor(sorted({0, rows - 1, *(min(round(1.6**k), rows - 1) for k in range(40))}))
    place = torch.arange(rows, device=like.device).to(like)
    ramps = ((place - knots[:-1, None]) / knots.diff()[:, None]).clamp(0, 1)
    return -pad(pad(ramps, (0, 0, 1, 0), value=1.0), (0, 0, 0, 1)).diff(dim=0)
