"""Quick fits to a few recordings, which show what an axis needs: which periods, friction, and how much detail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
)
from gpsnap_torch.learning.recordings.load import find_load
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.terms.cogging import Offset
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.forces import OVER_POSITION

_EARNS = 1.1  # how many times an addition to the model must lower the residual's power on data left out
_DETAIL, _FINEST = 128, 256  # orders of the force over position, if it has narrow features

Change = dict[Block | None, list[Block]]  # it replaces a block, or with None adds some


@dataclass(frozen=True)
class Survey:
    """What an axis shows.

    Attributes:
        unlearned: "cogging" and "friction", if it shows them and the scope leaves them out.
        options: further blocks, which the design gets only if they earn their place.
        pool: its last quick fit.
    """

    design: Design
    unlearned: list[str]
    options: list[Block]
    pool: Pool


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

    def cogging_beside(*blocks: Block) -> tuple[list[Block], Pool]:
        return find_cogging(plain.with_blocks(*(block.up_to(QUICK) for block in (*plain.blocks, *blocks))), rows)

    cogging, pool = cogging_beside(*backlash)
    shows, wanted = friction is not None and shows_friction(pool, rows), "friction" in scope.forces
    rubs = shows and (wanted or "coulomb" in scope.basis.terms)
    moved = [one for one in rows if friction and one.x.max() - one.x.min() > friction.lengths[-1]]
    if friction and backlash and rubs and moved:
        backlash = backlash_blocks(moved, friction, rubs)
        if load := find_load(
            pool.design, moved
        ):  # it holds its own friction here, so that the law is the motor's alone
            cogging, pool = cogging_beside(replace(Block.of(load), answers=True))
            backlash = [replace(Block.of(replace(load, length=friction.lengths[0])), answers=True)]
    unlearned = ["cogging"] * (len(cogging) > 1 and "cogging" not in scope.forces) + ["friction"] * (shows > rubs)
    rubbing = friction_law(pool, rows, friction) if friction and rubs and wanted else []
    design = Design(scope, axis, (), rubs).with_blocks(gains, *rubbing, *cogging * ("cogging" in scope.forces), *others)
    hidden = friction_blocks(rows, friction) * (wanted and scope.tentative)  # a fast force may hide it from this fit
    return Survey(design, unlearned, backlash if rubs else hidden, pool)


def resurvey(earlier: Survey, rows: Sequence[Rows]) -> Survey:
    """With the friction and the backlash of an `earlier` survey, and the forces over position that `rows` show."""

    def replaced(design: Design, cogging: Sequence[Block]) -> Design:
        others = [block for block in design.blocks if not isinstance(block.term, OVER_POSITION)]
        return design.with_blocks(*others, *cogging)

    cogging, pool = find_cogging(replaced(earlier.pool.design, []), rows)
    design = replaced(earlier.design, cogging * ("cogging" in earlier.design.scope.forces))
    return replace(earlier, design=design, pool=pool)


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
