"""Which forces over position an axis shows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.design import QUICK, Block, Design
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.periods import new_wavenumbers, refined
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.ridge import misfit, unconstrained
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.cogging import Gravity, Offset, Wave
from gpsnap_torch.terms.surface import Features

_SEARCHES, _MOST_PERIODS = 5, 12
_FAINTEST = (0.02, 0.05)  # of the strongest wave; without a known loop, a delay between channels makes faint harmonics
_REPEATS = 0.4  # of what a wave explains of the data that it was fitted to, it must explain of data left out
_EARNS = (
    1.2  # how many times gravity, or a series beside it or a spring, must lower the residual's power on data left out
)
_STEADY = 0.15  # of a wave's power, at least, must keep its phase over the travel
_APART = 0.02  # of the acceleration's power; if a force over position leaves less, it cannot be told from the mass
_LIFT = 2.0  # since a soft loop hides fast cogging from the error
_SLIDING = 1e-3  # of the usual speed
_BOTH_WAYS = 0.1  # of the range of speeds; with less to one side, ripple cannot be told from cogging


def _equations(rows: Sequence[Rows], rubs: bool, before: Pool | None = None) -> list[ForceEquations]:
    """In which what the fit `before` leaves is as loud at all times and frequencies, so that a wave stands out.

    Without a known loop the residual is mostly the sensor's noise, and is left as it is.
    """
    before = before if all(one.motion.recording.loop for one in rows) else None
    lefts = [one.left(before.design, before.weights) if before else None for one in rows]
    return [ForceEquations(one, rubs, _LIFT, left, whiten=True) for one, left in zip(rows, lefts, strict=True)]


def calm_fit(design: Design, rows: Sequence[Rows]) -> Pool:
    """In two passes, so that bursts and ringing count little."""
    return pooled(design, _equations(rows, design.rubs, pooled(design, _equations(rows, design.rubs))[0]))[0]


def find_cogging(design: Design, rows: Sequence[Rows]) -> tuple[list[Block], Pool]:
    """Fits the waves found so far and looks for more in what they leave, until there are none."""
    scope, variable = design.scope, design.scope.along[design.axis]
    rows = list(map(design.sees, rows))
    plain = parts = _equations(rows, design.rubs)
    if variable is None:
        return [], pooled(design, parts)[0]
    known, rotary = scope.periods[design.axis] if scope.periods else None, scope.rotary[design.axis]
    low, high = (end.item() for end in torch.cat([one.x for one in rows]).aminmax())
    path = scope.bounds.mean(-1).repeat(65, 1)
    path[:, variable] = x = torch.linspace(low, high, len(path), dtype=path.dtype, device=path.device)
    turns = rotary and high - low > 2 * math.tau  # then the cogging is the same in every turn

    back, forth = torch.cat([one.v for one in rows]).quantile(x.new_tensor([0.1, 0.9])).tolist()
    sliding = design.rubs * _SLIDING * (forth - back) / 2 * (min(-back, forth) > _BOTH_WAYS * (forth - back))
    loads = [Block.of(Offset()), *[Block.of(Gravity())] * (design.axis in scope.hanging)]

    def blocks(waves: Sequence[float]) -> list[Block]:
        own = (Block.of(Wave(1 / wave, sliding), scope.unseen) for wave in waves)
        return [*loads, *(block.up_to(0) if turns else block for block in own)]

    def fit(waves: Sequence[float]) -> tuple[Pool, list[Tensor]]:
        return pooled(design.with_blocks(*design.blocks, *(block.up_to(QUICK) for block in blocks(waves))), parts)

    given = [1 / period for period in known or ()]
    waves, failed = list(given), list[float]()
    for remaining in reversed(range(_SEARCHES)):
        pool, residuals = fit(waves)
        if false := [wave for wave in waves if wave not in given and not _repeats(pool, Wave(1 / wave, sliding))]:
            waves, failed = [wave for wave in waves if wave not in false], failed + false
            pool, residuals = fit(waves)
        amplitudes = amplitudes_of(pool, path, Wave)
        strength = dict(zip(waves, amplitudes.abs().square().mean(0).sqrt().tolist(), strict=True))
        waves = refined(waves, x, amplitudes, given, rotary)
        if not remaining or (known is not None and not known):
            break
        new = new_wavenumbers(parts, residuals, waves, failed)[: max(_MOST_PERIODS - len(waves), 0)]
        if not new and remaining < _SEARCHES - 1:
            break
        # Levelling would hide a wave that rules the residual, so it begins once the first round has fitted that.
        waves, parts = waves + new, _equations(rows, design.rubs, fit(waves + new)[0] if new else pool)
    sizes = {wave: strength[min(strength, key=lambda before: abs(before - wave))] for wave in waves}
    faint = _FAINTEST[rows[-1].motion.recording.loop is None] * max(sizes.values(), default=0)
    kept = [wave for wave in waves if wave in given or sizes[wave] > faint]
    parts = plain  # friction and loads show in the bursts and the slow forces that were levelled
    pool = fit(kept)[0]
    amplitudes = amplitudes_of(pool, path, Wave)
    steady = (amplitudes.mean(0).abs().square() >= _STEADY * amplitudes.abs().square().mean(0)).tolist()
    if not all(steady):  # its varying strength has made it into something else, such as a blow at one place
        kept = [wave for wave, holds in zip(kept, steady, strict=True) if holds or wave in given]
        pool = fit(kept)[0]
    if loads[1:] and not _earns(pool, pool.design.of_kind(Gravity), pool.design.of_kind(Offset)):
        del loads[1]
        pool = fit(kept)[0]
    if not _needs_series(pool):
        loads[0] = loads[0].up_to(0)
        pool = fit(kept)[0]
    return blocks(sorted(kept, key=lambda wave: -sizes[wave])), pool


def amplitudes_of(pool: Pool, path: Tensor, *kinds: type[Term]) -> Tensor:
    """Of each wave of these `kinds` at standstill along `path` `(points, d)`: complex, `(points, waves)`."""
    weights = [
        (j, w)
        for j, w in enumerate(pool.design.weights)
        if w.prior.group in ("wave", "gravity") and isinstance(w.block.term, kinds)
    ]
    if not weights:
        return path[:, :0]
    signals = sorted({w.signal for _, w in weights})
    features = Features(pool.design.scope.bounds, tuple(w.degrees for _, w in weights))
    terms = features(path) * pool.weights[[j for j, _ in weights]]
    parts = terms @ path.new_tensor([[w.signal == signal for signal in signals] for _, w in weights])
    return torch.complex(parts[:, 0::2], -parts[:, 1::2])


def _repeats(pool: Pool, wave: Wave) -> bool:
    """Whether stretches that are left out of the fit bear the `wave` out. Ringing or chance fits only its own."""
    others = pool.design.flags(weight.block.term != wave for weight in pool.design.weights)
    fitted = misfit(pool.gram, pool.using(others)) - misfit(pool.gram, pool.weights)
    gains = pool.left_out(others) - pool.left_out()
    return bool(gains.mean().minimum(gains.median()) * len(gains) > _REPEATS * fitted)


def _needs_series(pool: Pool) -> bool:
    """Whether the offset may vary with position. It would take a share of a spring or of gravity, and in a swing or
    a sine, whose acceleration is a function of position, it would take the mass too."""
    design, scope = pool.design, pool.design.scope
    columns = [scope.basis.columns[p] for p in scope.parameters(design.axis)]
    own = {column.term: k for k, column in enumerate(columns) if column.axis == design.axis}
    series = design.flags(isinstance(w.block.term, Offset) and w.varies for w in design.weights)
    if "acceleration" in own:
        mass = next(j for j, w in enumerate(design.weights) if w.signal == own["acceleration"])
        order = [*design.of_kind(Offset).nonzero()[:, 0].tolist(), mass]
        gram = pool.gram[order][:, order]
        if misfit(gram, unconstrained(gram)) < _APART * gram[-1, -1]:
            return False
    return _earns(pool, series) if "position" in own or design.of_kind(Gravity).any() else True


def _earns(pool: Pool, weights: Tensor, rivals: Tensor | None = None) -> bool:
    """Whether the flagged `weights` predict data left out better, while their `rivals` do not vary with position."""
    others = (
        torch.ones_like(weights)
        if rivals is None
        else ~(rivals & pool.design.flags(w.varies for w in pool.design.weights))
    )
    return bool(pool.left_out(others & ~weights).sum() > _EARNS * pool.left_out(others).sum())
