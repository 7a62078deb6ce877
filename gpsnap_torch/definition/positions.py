"""Where a campaign may train."""

from torch import Tensor

from gpsnap_torch.definition.definition import Definition
from gpsnap_torch.gp.designs import Box, covering


def allowed_positions(definition: Definition) -> Tensor | None:
    allowed = definition.config.placement.allowed
    return definition.bounds.new_tensor(allowed).unique(dim=0) if allowed else None


def survey(definition: Definition) -> Tensor:
    """Positions `(points, d)` that stand for the whole range: the allowed ones, or else a fine grid."""
    allowed, box = allowed_positions(definition), Box(definition.bounds)
    return box.from_unit(covering(box.low, 97 if len(box.low) == 1 else 17, 512)) if allowed is None else allowed
