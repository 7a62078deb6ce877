"""What a campaign needs of a learner."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.motion import Reference
from gpsnap_torch.schedule.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Step:
    """The parameters to try and the weighted ‖e‖ to expect. A `tour` has its own start, setpoint and force."""

    parameters: Tensor
    expected: Tensor
    tour: tuple[Tensor, Reference, Tensor] | None = None


class Learner(Protocol):
    def schedule(self, results: Sequence[Result]) -> Schedule:
        """The posterior, given `results`."""

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        """The first trial at `position`."""

    def stay(self, results: Sequence[Result]) -> Step | None:
        """A further trial at the last position, or None to leave it."""

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        """How `schedule`, which was fitted to `results`, does on data left out of the fit."""

    def is_linear(self, results: Sequence[Result]) -> bool:
        """False once the trials have shown that the machine is not."""
