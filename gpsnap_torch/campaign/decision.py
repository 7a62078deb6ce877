"""What to ask next, or the reason to stop."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.positions import fewest_positions, is_allowed
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.campaign.knowledge import Knowledge
from gpsnap_torch.campaign.learners.validation import cautious_errors
from gpsnap_torch.campaign.placement import next_places
from gpsnap_torch.campaign.store import Arrays
from gpsnap_torch.merit.outlook import BUDGET_SPENT
from gpsnap_torch.motion.reference import stacked
from gpsnap_torch.tensors import as_tensor


class Decision:
    """The choice that follows `results`."""

    def __init__(self, knowledge: Knowledge, results: Sequence[Result]) -> None:
        self._knowledge, self._results = knowledge, results
        self._definition, self._plug_ins = knowledge.definition, knowledge.plug_ins
        self._schedule = partial(knowledge.schedule, results)

    def make(self, queue: Tensor) -> Arrays | str:
        """The row to store, given the `queue` `(count, d)` of positions that are already decided; or why to stop."""
        if len(self._results) >= self._definition.config.learning.max_trials:
            return BUDGET_SPENT
        definition, results, learner = self._definition, self._results, self._knowledge.learner
        step = learner.stay(results) if results and is_allowed(definition, results[-1].position) else None
        queue = queue[is_allowed(definition, queue)]
        if step is not None:
            queue = torch.cat([results[-1].position[None], queue])
        else:
            if reason := self._enough():
                return reason
            if not len(queue):
                self._plug_ins.require("acquisition")
                queue = next_places(definition, results, self._schedule, self._plug_ins.acquisition)
            if not len(queue):
                return "every position is learned"
            step = learner.arrive(results, queue[0], self._schedule() if results else None)
        asked = {"position": queue[0], "upcoming": queue[1:], "parameters": step.parameters, "expected": step.expected}
        if step.tour:
            asked |= {"position": step.tour[0], "reference": stacked(step.tour[1]), "feedforward": step.tour[2]}
        return {name: as_tensor(tensor.cpu(), f"the next trial's {name}").numpy() for name, tensor in asked.items()}

    def _enough(self) -> str | None:
        """Why no further position or tour is needed. Nothing is trusted while the assessment's `gain` is unknown."""
        learning, gauge = self._definition.config.learning, self._definition.gauge
        if not self._results:
            return None
        if (learning.tolerance or learning.relative_tolerance) and self._within_tolerance():
            return "the tolerance is met"
        if learning.min_gain or gauge.limits:
            assessment = self._knowledge.assess(self._results)
            if assessment.gain is not None and gauge.meets(assessment.traces):
                return "the specification is met"
            if assessment.gain is not None and learning.min_gain and assessment.gain <= learning.min_gain:
                return "further trials would gain too little"
        return None

    def _within_tolerance(self) -> bool:
        definition, learning = self._definition, self._definition.config.learning
        absolute, relative = learning.tolerance or 0.0, learning.relative_tolerance or -1.0
        if definition.touring:
            found = self._knowledge.assess(self._results)
            error = definition.problem.norm(definition.bounds.new_tensor([found.stages["with scheduling"]]))
            return found.gain is not None and (bool(error <= absolute) or found.gain <= relative)
        if len(visits(self._results)) < fewest_positions(definition):
            return False
        cautious, best = cautious_errors(definition, self._schedule())
        allowed = (best * (1 + relative)).clamp_min(absolute * len(definition.reference.position) ** 0.5)
        return bool((cautious <= allowed).all())
