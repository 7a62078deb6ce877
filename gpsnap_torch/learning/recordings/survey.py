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
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.terms.cogging import Offset
from gpsnap_torch.terms.coriolis import Coriolis

_EARNS = 1.1  # how many times an addition to the model must lower the residual's power on data left out
_DETAIL, _FINEST = 64, 256  # orders of the force over position, if it has narrow features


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
    backlash = backlash_blocks(rows, friction) if friction and "backlash" in scope.forces else []
    quick = [block.up_to(QUICK) for block in (gains, *others, *friction_blocks(rows, friction), *backlash)]
    cogging, pool = find_cogging(Design(scope, axis, (), bool(friction)).with_blocks(*quick), rows)

    shows, wanted = friction is not None and shows_friction(pool, rows), "friction" in scope.forces
    rubs = shows and (wanted or "coulomb" in scope.basis.terms)
    unlearned = ["cogging"] * (len(cogging) > 1 and "cogging" not in scope.forces) + ["friction"] * (shows > rubs)
    rubbing = friction_law(pool, rows, friction) if friction and rubs and wanted else []
    design = Design(scope, axis, (), rubs).with_blocks(gains, *rubbing, *cogging * ("cogging" in scope.forces), *others)
    hidden = friction_blocks(rows, friction) * (wanted and scope.tentative)  # a fast force may hide it from this fit
    return Survey(design, unlearned, backlash if rubs else hidden, pool)


def refine(found: Survey, parts: Sequence[Equations]) -> Pool:
    """The fit with those of the options, and of finer series, that predict data left out better."""
    design, scope = found.design, found.design.scope
    corrects = not all(isinstance(part, ForceEquations) for part in parts)
    changes: list[dict[Block | None, list[Block]]] = [{None: [replace(b, corrects=corrects) for b in found.options]}]
    if not (found.options and scope.tentative):
        design, changes = _changed(design, changes), []
    judges = parts if changes else [part for part in parts if isinstance(part, ForceEquations)]
    changes += [{block: [replace(block, detail=_DETAIL)]} for block in design.blocks if isinstance(block.term, Offset)]
    if len(scope.bounds) == 1 and scope.along[design.axis] is not None:
        gains = design.blocks[0]
        changes.append({gains: [replace(gains, priors=tuple(replace(p, order=2 * p.order) for p in gains.priors))]})
    while changes:
        trial = pooled(_changed(design, changes), judges)[0]
        with_all = trial.left_out().sum()
        others = (_changed(design, [other for other in changes if other is not change]) for change in changes)
        earning = [
            c
            for c, rest in zip(changes, others, strict=True)
            if trial.left_out(_within(trial.design, rest)).sum() > _EARNS * with_all
        ]
        design = _changed(design, earning)
        finer = [block for change in earning for new in change.values() for block in new if 0 < block.detail < _FINEST]
        changes = [{block: [replace(block, detail=2 * block.detail)]} for block in finer]
    return pooled(design, parts)[0]


def _changed(design: Design, changes: Sequence[dict[Block | None, list[Block]]]) -> Design:
    """Each change replaces a block, or with None adds some."""
    new = {old: blocks for change in changes for old, blocks in change.items()}
    return design.with_blocks(*(b for block in design.blocks for b in new.get(block, [block])), *new.get(None, []))


def _within(larger: Design, smaller: Design) -> Tensor:
    """Which weights of one design the other has too."""
    known = {(w.block.term, w.prior.group, w.degrees) for w in smaller.weights}
    return larger.flags((w.block.term, w.prior.group, w.degrees) in known for w in larger.weights)
