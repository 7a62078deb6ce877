"""What the learners of short moves share: an estimate at each position, and the schedule through those."""

from collections.abc import Sequence

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.campaign.learners.sites import Sites
from gpsnap_torch.campaign.learners.validation import validate
from gpsnap_torch.gp import refits
from gpsnap_torch.gp.records import Observations
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule


class PointLearner:
    def __init__(self, definition: Definition, setup: Setup, cache: Cache) -> None:
        self._definition, self._problem, self._setup, self._cache = definition, definition.problem, setup, cache
        self._sites = Sites(self._problem, cache)

    def observations(self, results: Sequence[Result]) -> Observations:
        """What the GP is to be fitted to."""
        raise NotImplementedError

    def schedule(self, results: Sequence[Result]) -> Schedule:
        """Each position's estimate is cached by `Sites`. The GP knows its own fits by their data."""
        fits = self._cache.get("fits", "") or {}
        refits.remember(fits)
        schedule = Schedule(self.observations(results), self._setup)
        if (latest := refits.remembered()).keys() != fits.keys():
            self._cache.put("fits", "", latest)
        return schedule

    def assess(self, results: Sequence[Result], schedule: Schedule) -> Assessment:
        return validate(self._definition, self._sites, results, schedule)
