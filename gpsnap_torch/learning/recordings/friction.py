"""Whether an axis shows friction, and of what kind."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings import filters
from gpsnap_torch.learning.recordings.design import Block, Weighting
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.holding import compliance_of
from gpsnap_torch.learning.recordings.motion import NOISE
from gpsnap_torch.learning.recordings.pool import Pool, misfit, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.stops import Stops

_MATTERS = 1.3  # how many times a plain Coulomb force must lower the residual's power
_LAGS = 0.4  # of the sliding force; a smaller change while braking is left out, as fitting it does more harm than good
_LIFT = 1.5  # a reversal is brief, and SG would smear it out
AT_REST = 0.02  # the least that a rest counts
_SLIPPING = ("state", "rate", "creep", "speed", "brake")
_COASTING = (0.05, 0.15)  # of the top acceleration: what a load's own friction may give it


def friction_for(rows: Sequence[Rows]) -> Friction | None:
    """Lengths and speeds that span what these motions can show; None if the axis hardly moves."""
    moves, axis = [one.motion.recording.setpoint or one.motion.smooth for one in rows], rows[0].axis
    x, v, a = (
        torch.cat([getattr(m, name)[:, axis] for m in moves]) for name in ("position", "velocity", "acceleration")
    )
    speed, acceleration = (signal.abs().kthvalue(math.ceil(0.995 * len(x))).values.item() for signal in (v, a))
    noise = NOISE * max(one.motion.noise[axis].item() for one in rows)
    return Friction.spanning((x.max() - x.min()).item(), speed, acceleration, noise)


def friction_blocks(rows: Sequence[Rows], friction: Friction | None, creeps: bool = True) -> list[Block]:
    if friction is None:
        return []
    without = [*rows[0].scope.unseen, *["creep"] * (not creeps)]
    still = [prior.group for prior in friction.priors() if prior.group not in _SLIPPING]
    slip = replace(Block.of(friction, [*without, *still]), fed=False, slip=True, only="force")
    return [Block.of(friction, without), *[slip] * all(one.motion.recording.setpoint is not None for one in rows)]


def shows_friction(pool: Pool) -> bool:
    """Judged by three weights, which cannot fit much by chance."""
    groups = [w.prior.group * (isinstance(w.block.term, Friction) and w.block.fed) for w in pool.design.weights]
    without, states = ~pool.design.of_kind(Friction), [j for j, group in enumerate(groups) if group == "state"]
    plain = torch.zeros_like(without)
    plain[[groups.index("creep"), states[0], states[len(states) // 2]]] = True
    plain |= pool.design.flags(w.prior.gain == "offset" or not w.varies for w in pool.design.weights) & without
    before, after = (pool.using(kept, plain & kept) for kept in (without, without | plain))
    return bool(misfit(pool.gram, before) > _MATTERS * misfit(pool.gram, after))


def friction_law(moving: Pool, rows: Sequence[Rows], friction: Friction) -> tuple[list[Block], Weighting]:
    """The blocks for an axis that shows `friction` in the fit `moving`, and how to weigh its equations.

    While friction holds an axis, any force within its grip does equally well, so rests say little. While the axis
    creeps they say much. Their weight follows from how well the force at rest is explained, beside that in motion.
    """
    design = moving.design
    resting = pooled(design, [ForceEquations(one, Weighting(1.0, _LIFT)) for one in rows])[0]

    def of(pool: Pool, group: str) -> Tensor:
        own = (w.block.term == friction and w.block.fed and w.prior.group == group for w in design.weights)
        return pool.weights[design.flags(own)]

    shares = of(moving, "state")
    shares[0] += of(moving, "creep").sum() + 1e-300
    lags = bool(max(of(pool, "brake").sum().abs() for pool in (moving, resting)) > _LAGS * shares.sum())
    found = replace(friction, shares=tuple((shares / shares.sum()).tolist()), braking=friction.braking * lags)
    blocks = friction_blocks(
        rows, found, bool(of(resting, "creep").sum() > of(resting, "state").sum() + of(resting, "hold").sum())
    )
    ratio = torch.stack([_motion_over_rest(one, resting) for one in rows]).median().item()
    weighting = Weighting(min(max(ratio**3, AT_REST), 1), _LIFT)
    if rows[-1].motion.recording.loop is None:
        return blocks, weighting
    rests = [(one.x[a:b], one.force[a:b]) for one in rows for a, b in one.rests if one.usable[a:b].min() > 0.9]
    slowest = friction.speeds[0]
    stops = Stops(friction.lengths[0], slowest / 40, (*friction.speeds[::-1], slowest / 4), _times(rows[-1]))
    return [*blocks, replace(Block.of(stops), only="error")], replace(weighting, compliance=compliance_of(rests))


def backlash_blocks(rows: Sequence[Rows], friction: Friction) -> list[Block]:
    top = max(one.motion.smooth.acceleration[:, one.axis].abs().max().item() for one in rows)
    return [Block.of(Backlash(friction.lengths[0], share * top, _times(rows[-1]))) for share in _COASTING]


def _times(rows: Rows) -> tuple[float, ...]:
    """For pulses, up to half a period of the loop's cutoff."""
    return tuple(rows.period * rows.step / 2**k for k in range(6, 0, -1))


def _motion_over_rest(rows: Rows, pool: Pool) -> Tensor:
    """The power of the slow force that `pool` leaves unexplained in motion, over that at rest."""
    force = rows.force - pool.weights @ torch.cat([rows.columns(block) for block in pool.design.blocks])
    slow = filters.blur(force * rows.usable, rows.period / 4)
    weights = rows.usable * torch.stack([rows.moving, 1 - rows.moving]).square() + 1e-300
    weights = weights / weights.sum(-1, keepdim=True)
    in_motion, at_rest = weights @ (slow - weights[0] @ slow * rows.usable).square()
    return in_motion / at_rest.clamp_min(1e-300)
