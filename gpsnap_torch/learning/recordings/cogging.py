"""Which forces over position an axis shows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.design import QUICK, Block, Design
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.periods import new_wavenumbers, refined
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.terms.cogging import Offset, Wave
from gpsnap_torch.terms.surface import Features

_SEARCHES, _MOST_PERIODS = 5, 12
_FAINTEST = 0.02  # of the strongest wave


def find_cogging(design: Design, parts: Sequence[ForceEquations]) -> tuple[list[Block], Pool]:
    """Fits the waves found so far and looks for more in what they leave, until there are none."""
    scope, variable = design.scope, design.scope.along[design.axis]
    if variable is None:
        return [], pooled(design, parts)[0]
    known, rotary = scope.periods[design.axis] if scope.periods else None, scope.rotary[design.axis]
    low, high = (end.item() for end in torch.cat([part.rows.x for part in parts]).aminmax())
    path = scope.bounds.mean(-1).repeat(65, 1)
    path[:, variable] = x = torch.linspace(low, high, len(path), dtype=path.dtype, device=path.device)
    turns = rotary and high - low > 2 * math.tau  # then the cogging is the same in every turn

    def blocks(waves: Sequence[float]) -> list[Block]:
        own = (Block.of(Wave(1 / wave), scope.unseen) for wave in waves)
        return [Block.of(Offset()), *(block.up_to(0) if turns else block for block in own)]

    given = [1 / period for period in known or ()]
    waves = list(given)
    for remaining in reversed(range(_SEARCHES)):
        tried = design.with_blocks(*design.blocks, *(block.up_to(QUICK) for block in blocks(waves)))
        pool, residuals = pooled(tried, parts)
        amplitudes = _amplitudes(pool, path)
        strength = dict(zip(waves, amplitudes.abs().square().mean(0).sqrt().tolist(), strict=True))
        waves = refined(waves, x.cpu().numpy(), amplitudes.cpu().numpy(), given, rotary)
        if not remaining or (known is not None and not known):
            break
        if not (new := new_wavenumbers(parts, residuals, waves)[: max(_MOST_PERIODS - len(waves), 0)]):
            break
        waves += new
    sizes = {wave: strength[min(strength, key=lambda before: abs(before - wave))] for wave in waves}
    kept = [wave for wave in waves if wave in given or sizes[wave] > _FAINTEST * max(sizes.values())]
    return blocks(sorted(kept, key=lambda wave: -sizes[wave])), pool


def _amplitudes(pool: Pool, path: Tensor) -> Tensor:
    """Of each wave at standstill along `path` `(points, d)`: complex, `(points, waves)`."""
    weights = [
        (j, w) for j, w in enumerate(pool.design.weights) if w.prior.group == "wave" and isinstance(w.block.term, Wave)
    ]
    if not weights:
        return path[:, :0]
    signals = sorted({w.signal for _, w in weights})
    terms = (
        Features(pool.design.scope.bounds, tuple(w.degrees for _, w in weights))(path)
        * pool.weights[[j for j, _ in weights]]
    )
    parts = terms @ path.new_tensor([[w.signal == signal for signal in signals] for _, w in weights])
    return torch.complex(parts[:, 0::2], -parts[:, 1::2])
