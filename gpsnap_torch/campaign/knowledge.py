"""What follows from a campaign's trials: the schedule and its assessment, each computed once."""

from collections.abc import Sequence

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result
from gpsnap_torch.campaign.derived import keep_assessment, recall_assessment
from gpsnap_torch.campaign.learners.adaptive import AdaptiveLearner
from gpsnap_torch.campaign.learners.paper import PaperLearner
from gpsnap_torch.campaign.learners.protocol import Learner
from gpsnap_torch.campaign.learners.tours import TourLearner
from gpsnap_torch.campaign.plug_ins import PlugIns
from gpsnap_torch.errors import InputError
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule


class Knowledge:
    """A learner, and its conclusions from the latest results.

    Nothing tells whether the user's own kernel or term is the same as last time, so no fit with one is recalled.
    """

    def __init__(self, definition: Definition, plug_ins: PlugIns, cache: Cache) -> None:
        self.definition, self.plug_ins, kernel = definition, plug_ins, plug_ins.kernel
        self._cache, self._recall = cache, cache if kernel is None and not definition.own else Cache()
        config = definition.config
        setup = Setup(
            definition.basis.names,
            tuple(config.positions),
            definition.bounds,
            config.gp.kernel if kernel is None else kernel,
            config.gp.mean,
            tuple(config.gp.constant),
            Drive(definition.basis, definition.reference, definition.force_limit),
        )
        self.learner: Learner
        if definition.touring:
            self.learner = TourLearner(definition, setup, self._recall, plug_ins.acquisition)
        else:
            self.learner = (PaperLearner if config.learning.method == "paper" else AdaptiveLearner)(
                definition, setup, cache
            )
        self._fitted: tuple[Result, Schedule] | None = None
        self._assessed: tuple[Result, Assessment] | None = None

    def schedule(self, results: Sequence[Result]) -> Schedule:
        self._require(results)
        if self._fitted is None or self._fitted[0] is not results[-1]:
            self._fitted = results[-1], self.learner.schedule(results)
        return self._fitted[1]

    def assess(self, results: Sequence[Result]) -> Assessment:
        self._require(results)
        if self._assessed is None or self._assessed[0] is not results[-1]:
            if (assessment := recall_assessment(self._recall, results[-1].history)) is None:
                assessment = self.learner.assess(results, self.schedule(results))
                keep_assessment(self._cache, results[-1].history, assessment)
            self._assessed = results[-1], assessment
        return self._assessed[1]

    def _require(self, results: Sequence[Result]) -> None:
        if not results:
            raise InputError("no trial has been told yet, so there is no schedule.")
        self.plug_ins.require("kernel")
