"""Where a campaign may train."""

from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.gp.designs import Box, covering


def allowed_positions(definition: Definition) -> Tensor | None:
    allowed = definition.config.placement.allowed
    return definition.bounds.new_tensor(allowed).unique(dim=0) if allowed else None


def survey(definition: Definition) -> Tensor:
    """Positions `(points, d)` that stand for the whole range: the allowed ones, or else a fine grid."""
    allowed, box = allowed_positions(definition), Box(definition.bounds)
    return box.from_unit(covering(box.low, 97 if len(box.low) == 1 else 17, 512)) if allowed is None else allowed


def is_allowed(definition: Definition, positions: Tensor) -> Tensor:
    """`(...)` for `positions` `(..., d)` within the range."""
    allowed = allowed_positions(definition)
    return positions[..., 0].isfinite() if allowed is None else (positions[..., None, :] == allowed).all(-1).any(-1)


def fewest_positions(definition: Definition) -> int:
    """How many must be trained before the GP's prediction of the error everywhere is trusted."""
    allowed, fewest = allowed_positions(definition), 2 * len(definition.bounds) + 3
    return fewest if allowed is None else min(fewest, len(allowed))
