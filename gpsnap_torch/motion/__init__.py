"""Fourth-order references and the basis functions built on them."""

from gpsnap_torch.motion.basis import Basis
from gpsnap_torch.motion.reference import Reference, plan_move

__all__ = ["Basis", "Reference", "plan_move"]
