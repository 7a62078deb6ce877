"""Quick fits to a few recordings, which show what an axis needs: which periods, friction, and how much detail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from gpsnap_torch.learning.recordings.cogging import find_cogging
from gpsnap_torch.learning.recordings.design import QUICK, Block, Design, Gains
from gpsnap_torch.learning.recordings.equations import Equations, ForceEquations
from gpsnap_torch.learning.recordings.friction import (
    backlash_blocks,
    friction_blocks,
    friction_for,
    friction_law,
    shows_friction,
    stops_for,
)
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.recordings.train import Fitted, fit_train, force_left
from gpsnap_torch.terms.cogging import Offset
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.forces import OVER_POSITION

_EARNS = 1.1  # how many times an addition to the model must lower the residual's power on data left out
# Of what the many free shapes of friction and backlash leave, a drive train may leave: if there is said or seen to be
# one, or else; at the start of its fit, and in the end. They follow the measured motion, and so explain too much.
_EXPECTED, _DOUBTED = (np.inf, 1.3), (0.95, 0.7)
_SLOW = -2.0  # the lift of the rigid fit that it starts from, which holds only well below the mode
_DETAIL, _FINEST = 128, 256  # orders of the force over position, if it has narrow features

Change = dict[Block | None, list[Block]]  # it replaces a block, or with None adds some


@dataclass(frozen=True)
class Survey:
    """What an axis shows.

    Attributes:
        unlearned: "cogging" and "friction", if it shows them and the scope leaves them out.
        options: further blocks, which the design gets only if they earn their place.
        pool: its last quick fit.
        train: the drive train that it is, if any.
    """

    design: Design
    unlearned: list[str]
    options: list[Block]
    pool: Pool
    train: Fitted | None


def survey(rows: Sequence[Rows]) -> Survey:
    """Of one axis."""
    scope, axis = rows[0].scope, rows[0].axis
    gains, friction, others = Block.of(Gains(scope, axis)), friction_for(rows), list(map(Block.of, scope.own))
    if len(scope.along) > 1:
        coriolis = Coriolis(len(scope.along), tuple(k for k, variable in enumerate(scope.along) if variable is None))
        others.append(replace(Block.of(coriolis), fed="coriolis" in scope.forces))
    loose = "backlash" in scope.forces and all(one.motion.recording.loop for one in rows)
    backlash = backlash_blocks(rows, friction) if friction and loose else []
    plain = Design(scope, axis, (), bool(friction)).with_blocks(gains, *others, *friction_blocks(rows, friction))

    cogging, pool = find_cogging(plain.with_blocks(*(b.up_to(QUICK) for b in (*plain.blocks, *backlash))), rows)
    shows, wanted = friction is not None and shows_friction(pool, rows), "friction" in scope.forces
    rubs, train = shows and (wanted or "coulomb" in scope.basis.terms), None
    moved = [one for one in rows if friction and one.x.max() - one.x.min() > friction.lengths[-1]]
    if friction and backlash and rubs and moved:
        backlash = backlash_blocks(moved, friction, rubs)
        if wanted and (found := _as_a_train(pool, rows, moved, friction.lengths[0])):
            (train, cogging, pool), backlash = found, []
    rubbing: list[Block] = []
    if friction and train:
        rubbing = [*friction_blocks(rows, friction), stops_for(rows, friction)]
    elif friction and rubs and wanted:
        rubbing = friction_law(pool, rows, friction)
    unlearned = ["cogging"] * (len(cogging) > 1 and "cogging" not in scope.forces) + ["friction"] * (shows > rubs)
    design = Design(scope, axis, (), rubs).with_blocks(gains, *rubbing, *cogging * ("cogging" in scope.forces), *others)
    hidden = friction_blocks(rows, friction) * (wanted and scope.tentative)  # a fast force may hide it from this fit
    return Survey(train.within(design) if train else design, unlearned, backlash if rubs else hidden, pool, train)


def resurvey(earlier: Survey, rows: Sequence[Rows], recent: Sequence[Rows] = ()) -> Survey:
    """With the friction and the backlash of an `earlier` survey, and the forces over position that `rows` show.

    Its drive train is fitted again to the `recent` ones, if there are any.
    """
    cogging, pool = find_cogging(_with_cogging(earlier.pool.design, []), rows)
    design = _with_cogging(earlier.design, cogging * ("cogging" in earlier.design.scope.forces))
    if recent and earlier.train and (train := fit_train(pool, recent, earlier.train.term.length, earlier.train)):
        return replace(earlier, design=train.within(design), pool=pool, train=train)
    return replace(earlier, design=design, pool=pool)


def _as_a_train(
    pool: Pool, rows: Sequence[Rows], moved: Sequence[Rows], length: float
) -> tuple[Fitted, list[Block], Pool] | None:
    """A drive train, if it explains the force better than the `pool` does; and the cogging that shows beside it."""
    whole = [one.with_inner() for one in rows]
    shares = _DOUBTED if pool.design.scope.tentative and whole == rows else _EXPECTED
    promising, enough = np.multiply(shares, force_left(pool.design, moved))
    slow = [ForceEquations(one, True, _SLOW) for one in whole]
    train = fit_train(pooled(pool.design, slow)[0], moved, length, most=promising)
    if not train:
        return None
    cogging, better = find_cogging(train.within(_with_cogging(pool.design, [])), rows)
    train = fit_train(better, moved, length, train) or train
    return (train, cogging, better) if force_left(train.within(better.design), moved) < enough else None


def _with_cogging(design: Design, cogging: Sequence[Block]) -> Design:
    return design.with_blocks(
        *(block for block in design.blocks if not isinstance(block.term, OVER_POSITION)), *cogging
    )


def refine(found: Survey, parts: Sequence[Equations]) -> Pool:
    """The fit with those of the options, and of finer series, that predict data left out better."""
    design, scope = found.design, found.design.scope
    corrects = not all(isinstance(part, ForceEquations) for part in parts)
    options: Change = {None: [replace(b, corrects=corrects and not b.answers) for b in found.options]}
    design = _changed(design, _earning(design, [options], parts) if found.options and scope.tentative else [options])
    # A narrow feature looks like a burst, so the rows count alike here.
    plain = [part.plain() for part in parts if isinstance(part, ForceEquations)]
    changes: list[Change] = [{b: [replace(b, detail=_DETAIL)]} for b in design.blocks if isinstance(b.term, Offset)]
    if len(scope.bounds) == 1 and scope.along[design.axis] is not None:
        gains = design.blocks[0]
        changes.append({gains: [replace(gains, priors=tuple(replace(p, order=2 * p.order) for p in gains.priors))]})
    while changes:
        earning = _earning(design, changes, plain)
        design = _changed(design, earning)
        finer = [block for change in earning for new in change.values() for block in new if 0 < block.detail < _FINEST]
        changes = [{block: [replace(block, detail=2 * block.detail)]} for block in finer]
    return pooled(design, parts)[0]


def _earning(design: Design, changes: Sequence[Change], judges: Sequence[Equations]) -> list[Change]:
    """Those of the `changes` without which the rest would predict data left out worse."""
    trial = pooled(_changed(design, changes), judges)[0]
    others = (_changed(design, [other for other in changes if other is not change]) for change in changes)
    misfits, least = (trial.left_out(_within(trial.design, rest)).sum() for rest in others), trial.left_out().sum()
    return [change for change, misfit in zip(changes, misfits, strict=True) if misfit > _EARNS * least]


def _changed(design: Design, changes: Sequence[Change]) -> Design:
    new = {old: blocks for change in changes for old, blocks in change.items()}
    return design.with_blocks(*(b for block in design.blocks for b in new.get(block, [block])), *new.get(None, []))


def _within(larger: Design, smaller: Design) -> Tensor:
    """Which weights of one design the other has too."""
    known = {(w.block.term, w.prior.group, w.degrees) for w in smaller.weights}
    return larger.flags((w.block.term, w.prior.group, w.degrees) in known for w in larger.weights)
