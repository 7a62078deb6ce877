"""The user's own code in a campaign. It is never stored, so it must be given again when the campaign is opened."""

from collections.abc import Collection
from dataclasses import dataclass

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.gp.libraries import Kernel


@dataclass(frozen=True, eq=False)
class PlugIns:
    """What was given now, and the names of those that the campaign was created with."""

    kernel: Kernel | None
    acquisition: Acquisition | None
    needed: Collection[str]

    def require(self, name: str) -> None:
        if getattr(self, name) is None and name in self.needed:
            raise InputError(f"this campaign uses your own {name}; pass it again, as in Campaign.open(..., {name}=).")
