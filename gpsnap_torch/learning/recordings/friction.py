"""Whether an axis shows friction, and of what kind."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.design import QUICK, Block
from gpsnap_torch.learning.recordings.equations import ForceEquations
from gpsnap_torch.learning.recordings.motion import NOISE
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.ridge import misfit
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.stops import Stops

_MATTERS = 1.3  # how many times a plain Coulomb force, or creep, must lower the residual's power
_STILL = 1 / 40  # of the lowest speed of the friction: a setpoint that is slower counts as at rest
_USUAL, _COASTING = (0.05, 0.15), (0.6, 1.2)  # of the top acceleration, and of that which friction gives the axis


def friction_for(rows: Sequence[Rows]) -> Friction | None:
    """Lengths and speeds that span what these motions can show; None if the axis hardly moves."""
    moves, axis = [one.motion.recording.setpoint or one.motion.smooth for one in rows], rows[0].axis
    x = torch.cat([move.position[:, axis] for move in moves])
    speed, acceleration = (max(one.peak(name) for one in rows) for name in ("velocity", "acceleration"))
    noise = NOISE * max(one.motion.noise[axis].item() for one in rows)
    friction = Friction.spanning((x.max() - x.min()).item(), speed, acceleration, noise)
    return friction and replace(friction, leads=friction.leads * bool(rows[-1].motion.recording.loop))


def friction_blocks(rows: Sequence[Rows], friction: Friction | None, without: Sequence[str] = ()) -> list[Block]:
    """The rate of each state is left out: as spikes at reversals, they would set the machine ringing."""
    return [replace(Block.of(friction, [*rows[0].scope.unseen, *without, "rate"]), answers=True)] if friction else []


def shows_friction(pool: Pool, rows: Sequence[Rows]) -> bool:
    """In this fit of the force, or else in one of the slow error, where the blows of backlash cannot drown it."""
    if (shows := _rubs(pool)) or not all(one.motion.recording.loop for one in rows):
        return shows
    calm = [ForceEquations(one, True, 0.0, one.left(pool.design, pool.weights)) for one in rows]
    return _rubs(pooled(pool.design, calm)[0])


def _rubs(pool: Pool) -> bool:
    """Judged by three weights, which cannot fit much by chance."""
    groups = [w.prior.group * isinstance(w.block.term, Friction) for w in pool.design.weights]
    without, states = (
        ~pool.design.of_kind(Friction, Backlash),
        [j for j, group in enumerate(groups) if group == "state"],
    )
    plain = torch.zeros_like(without)
    plain[[groups.index("creep"), states[0], states[len(states) // 2]]] = True
    plain |= pool.design.flags(w.prior.gain == "offset" or not w.varies for w in pool.design.weights) & without
    before, after = (pool.using(kept, plain & kept) for kept in (without, without | plain))
    return bool(misfit(pool.gram, before) > _MATTERS * misfit(pool.gram, after))


def friction_law(pool: Pool, rows: Sequence[Rows], friction: Friction) -> list[Block]:
    """The blocks for an axis that shows `friction` in this `pool`: it either creeps, or keeps its force at rest."""

    def of(*groups: str) -> Tensor:
        return pool.design.flags(w.block.term == friction and w.prior.group in groups for w in pool.design.weights)

    shares, creep = pool.weights[of("state")], pool.weights[of("creep")].sum()
    holding, creeping = (  # without the curve over speed, through which either could imitate the other
        misfit(pool.gram, pool.using(~of(other, "speed", "hold"), of(own)))
        for own, other in [("state", "creep"), ("creep", "state")]
    )
    loop = rows[-1].motion.recording.loop  # with one, a tie goes to holding, since stops can then be learned
    creeps = creep > shares.sum() and (not loop or holding > _MATTERS * creeping)
    shares[0] += creep + 1e-300
    found = replace(friction, shares=tuple((shares / shares.sum()).tolist()))
    if creeps:
        return friction_blocks(rows, found, ["state", "hold"])
    slowest = friction.speeds[0]
    still, breaks_away = _STILL * slowest, bool(pool.using(~of("creep"))[of("hold")].sum() > 0)
    blocks = friction_blocks(rows, replace(found, leads=(), still=still * breaks_away), ["creep"])
    if loop is None:
        return blocks
    return [*blocks, stops_for(rows, friction)]


def plain_friction(block: Block) -> Block:
    """With only the size of friction that flips at once, and its drag, since another term has its shape.

    That term leaves it to this one how the size varies with position, however little the moves show of that.
    """
    assert isinstance(block.term, Friction)
    plain = replace(block.term, lengths=block.term.lengths[:1], shares=(1.0,), leads=())
    orders = {prior.group: prior.order for prior in block.priors}
    orders = {"size": max(orders["size"], QUICK), "drag": orders["drag"]}
    return replace(block, term=plain, priors=tuple(replace(p, order=orders.get(p.group, -1)) for p in plain.priors()))


def stops_for(rows: Sequence[Rows], friction: Friction) -> Block:
    slowest = friction.speeds[0]
    stops = Stops(friction.lengths[0], _STILL * slowest, (*friction.speeds[::-1], slowest / 4), _times(rows[-1]))
    return replace(Block.of(stops), corrects=True)


def backlash_blocks(rows: Sequence[Rows], friction: Friction, rubs: bool = False) -> list[Block]:
    """Once it is known that the axis `rubs`, its friction says how hard the load can brake by itself."""
    last, axis, loop = rows[-1], rows[-1].axis, rows[-1].motion.recording.loop
    top = max(one.motion.smooth.acceleration[:, axis].abs().max().item() for one in rows)
    coasting = [share * top for share in _USUAL]
    if rubs and loop:
        coasting = [share * last.sliding / abs(loop.mass[axis, axis].item()) for share in _COASTING]
    return [Block.of(Backlash(friction.lengths[0], one, _times(last))) for one in coasting]


def _times(rows: Rows) -> tuple[float, ...]:
    """For pulses, up to half a period of the loop's cutoff."""
    return tuple(rows.period * rows.step / 2**k for k in range(6, 0, -1))
