"""Quick fits to a few recordings, which show what an axis needs: which periods, friction, and how much detail."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Design, Gains, Weighting
from gpsnap_torch.learning.recordings.equations import Equations, Rows
from gpsnap_torch.learning.recordings.motion import NOISE
from gpsnap_torch.learning.recordings.periods import new_wavenumbers, refined
from gpsnap_torch.learning.recordings.pool import Pool, misfit, pooled
from gpsnap_torch.terms.cogging import Offset, Wave
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.surface import Features

_QUICK = 5  # the highest order in these fits
_SEARCHES, _MOST_PERIODS = 5, 12
_FAINTEST = 0.02  # of the strongest wave
_MATTERS = 1.3  # how many times a plain Coulomb force must lower the residual's power
_EARNS = 1.1  # and finer detail that of data left out
_DETAILS = (64, 128, 256)
_LAGS = 0.4  # of the sliding force; a smaller change while braking is left out, as fitting it does more harm than good
_IN_FORCE = 2.0  # the lift for the search, since a soft loop hides fast cogging from the error
_FRICTION_LIFT = 1.5  # a reversal is brief, and SG would smear it out
_AT_REST = 0.02  # the least that a rest counts
_SLIPPING = ("state", "rate", "creep", "speed", "brake")


@dataclass(frozen=True)
class Survey:
    """`unlearned` has "cogging" and "friction", if the axis shows them and the scope leaves them out."""

    design: Design
    unlearned: list[str]


def survey(rows: Sequence[Rows]) -> Survey:
    """Of one axis."""
    scope, axis = rows[0].scope, rows[0].axis
    gains, friction = Block.of(Gains(scope, axis)), _friction_for(rows)
    others = list(map(Block.of, scope.own))
    if len(scope.along) > 1:
        coriolis = Coriolis(len(scope.along), tuple(k for k, variable in enumerate(scope.along) if variable is None))
        others.append(replace(Block.of(coriolis), fed="coriolis" in scope.forces))
    weighting = Weighting(_AT_REST if friction else 1.0, _IN_FORCE)
    parts, design = [Equations(one, weighting) for one in rows], Design(scope, axis, (), weighting)
    quick = [block.up_to(_QUICK) for block in (gains, *others, *_friction_blocks(rows, friction))]
    cogging, pool = _cogging(design.with_blocks(*quick), parts)

    weighting, rubbing, shows = Weighting(), [], friction is not None and _shows_friction(pool)
    wanted = "friction" in scope.forces
    if friction and shows and (wanted or "coulomb" in scope.basis.terms):
        friction, creeps, weighting = _friction_law(pool.design, rows, friction)
        rubbing = _friction_blocks(rows, friction, creeps) * wanted
    unlearned = ["cogging"] * (len(cogging) > 1 and "cogging" not in scope.forces)
    unlearned += ["friction"] * (shows and not wanted and "coulomb" not in scope.basis.terms)
    blocks = gains, *rubbing, *cogging * ("cogging" in scope.forces), *others
    return Survey(replace(design, weighting=weighting).with_blocks(*blocks), unlearned)


def refine(design: Design, parts: Sequence[Equations]) -> tuple[Design, Pool]:
    """With finer series, as long as they predict data left out better: for the force over position, and the gains."""
    pool = pooled(design, parts, used_in(design))[0]

    def earns(old: Block, new: Block) -> bool:
        nonlocal design, pool
        finer = design.with_blocks(*(new if block == old else block for block in design.blocks))
        trial = pooled(finer, parts, used_in(finer))[0]
        known = {(weight.signal, weight.degrees) for weight in design.weights}
        kept = finer.flags((weight.signal, weight.degrees) in known for weight in finer.weights)
        if better := bool(trial.left_out(kept).sum() > _EARNS * trial.left_out().sum()):
            design, pool = finer, trial
        return better

    for block in [block for block in design.blocks if isinstance(block.term, Offset)]:
        for order in _DETAILS:
            if not earns(block, block := replace(block, detail=order)):
                break
    if len(design.scope.bounds) == 1 and (gains := design.blocks[0]) and design.scope.along[design.axis] is not None:
        earns(gains, replace(gains, priors=tuple(replace(p, order=2 * p.order) for p in gains.priors)))
    return design, pool


def used_in(design: Design) -> Tensor:
    """All weights but those of "coulomb" beside friction, since nothing tells them apart."""
    scope, rubs = design.scope, any(isinstance(term, Friction) for term in design.terms)
    idle = [k for k, p in enumerate(scope.parameters(design.axis)) if scope.basis.columns[p].term == "coulomb" and rubs]
    return design.flags(weight.signal not in idle for weight in design.weights)


def _cogging(design: Design, parts: Sequence[Equations]) -> tuple[list[Block], Pool]:
    """Fits the waves found so far and looks for more in what they leave, until there are none."""
    scope, variable = design.scope, design.scope.along[design.axis]
    if variable is None:
        return [], pooled(design, parts, used_in(design))[0]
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
        tried = design.with_blocks(*design.blocks, *(block.up_to(_QUICK) for block in blocks(waves)))
        pool, residuals = pooled(tried, parts, used_in(tried))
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


def _friction_for(rows: Sequence[Rows]) -> Friction | None:
    """Lengths and speeds that span what these motions can show; None if the axis hardly moves."""
    moves, axis = [one.motion.recording.setpoint or one.motion.smooth for one in rows], rows[0].axis
    x, v, a = (
        torch.cat([getattr(m, name)[:, axis] for m in moves]) for name in ("position", "velocity", "acceleration")
    )
    speed, acceleration = (signal.abs().kthvalue(math.ceil(0.995 * len(x))).values.item() for signal in (v, a))
    noise = NOISE * max(one.motion.noise[axis].item() for one in rows)
    return Friction.spanning((x.max() - x.min()).item(), speed, acceleration, noise)


def _friction_blocks(rows: Sequence[Rows], friction: Friction | None, creeps: bool = True) -> list[Block]:
    if friction is None:
        return []
    without = [*rows[0].scope.unseen, *["creep"] * (not creeps)]
    still = [prior.group for prior in friction.priors() if prior.group not in _SLIPPING]
    slip = replace(Block.of(friction, [*without, *still]), fed=False, slip=True)
    return [Block.of(friction, without), *[slip] * all(one.motion.recording.setpoint is not None for one in rows)]


def _shows_friction(pool: Pool) -> bool:
    """Judged by three weights, which cannot fit much by chance."""
    groups = [w.prior.group * (isinstance(w.block.term, Friction) and w.block.fed) for w in pool.design.weights]
    without, states = ~pool.design.of_kind(Friction), [j for j, group in enumerate(groups) if group == "state"]
    plain = torch.zeros_like(without)
    plain[[groups.index("creep"), states[0], states[len(states) // 2]]] = True
    plain |= pool.design.flags(w.prior.gain == "offset" or not w.varies for w in pool.design.weights) & without
    before, after = (pool.using(kept, plain & kept) for kept in (without, without | plain))
    return bool(misfit(pool.gram, before) > _MATTERS * misfit(pool.gram, after))


def _friction_law(design: Design, rows: Sequence[Rows], friction: Friction) -> tuple[Friction, bool, Weighting]:
    """`friction` with the shares that the axis shows, whether it creeps, and how much its rests count.

    While friction holds an axis, any force within its grip does equally well, so rests say little. While the axis
    creeps they say much. The weight follows from how well the force at rest is explained, beside that in motion.
    """
    totals, ratios = [], []
    for rests in (_AT_REST, 1.0):
        pool = pooled(design, [Equations(one, Weighting(rests, _FRICTION_LIFT)) for one in rows], used_in(design))[0]
        totals.append(
            {
                group: pool.weights[
                    design.flags(
                        w.block.term == friction and w.block.fed and w.prior.group == group for w in design.weights
                    )
                ]
                for group in ("state", "creep", "hold", "brake")
            }
        )
    for one in rows:
        force = one.force - pool.weights @ torch.cat([one.columns(block) for block in design.blocks])
        slow = filters.blur(force * one.usable, one.period / 4)
        weights = one.usable * torch.stack([one.moving, 1 - one.moving]).square() + 1e-300
        weights = weights / weights.sum(-1, keepdim=True)
        in_motion, at_rest = weights @ (slow - weights[0] @ slow * one.usable).square()
        ratios.append(in_motion / at_rest.clamp_min(1e-300))
    moving, resting = totals
    shares = moving["state"].clone()
    shares[0] += moving["creep"].sum() + 1e-300
    lags = bool(max(total["brake"].sum().abs() for total in totals) > _LAGS * shares.sum())
    found = replace(friction, shares=tuple((shares / shares.sum()).tolist()), braking=friction.braking * lags)
    creeps = bool(resting["creep"].sum() > resting["state"].sum() + resting["hold"].sum())
    return found, creeps, Weighting(min(max(torch.stack(ratios).median().item() ** 3, _AT_REST), 1), _FRICTION_LIFT)
