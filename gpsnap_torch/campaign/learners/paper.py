"""The paper's protocol."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.campaign.learners.points import PointLearner
from gpsnap_torch.campaign.learners.protocol import Step
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.learning import ILCBF
from gpsnap_torch.learning.moves.constraint import limit_feedforward
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule, held_parameters


class PaperLearner(PointLearner):
    """The paper's protocol: a fixed number of ILCBF trials from zero at each position, with the nominal model."""

    def __init__(self, definition: Definition, setup: Setup, cache: Cache) -> None:
        super().__init__(definition, setup, cache)
        learning, problem = definition.config.learning, definition.problem
        self._ilcbf = ILCBF(
            definition.loop,
            problem.psi,
            error_weight=problem.weights.square()[None],
            force_weight=learning.force_weight,
            change_weight=learning.change_weight,
            names=definition.basis.names,
        )

    def observations(self, results: Sequence[Result]) -> Observations:
        last = [visit[-1] for visit in visits(results)]
        values = torch.stack([self._update(result) for result in last])
        held = held_parameters(self._definition.config.gp.constant, self._definition.basis.names)
        values[1:, held] = values[0, held]  # the first position is the centre, where the nominal model holds
        return Observations(torch.stack([result.position for result in last]), values, (0 * values).diag_embed())

    def arrive(self, results: Sequence[Result], position: Tensor, schedule: Schedule | None) -> Step:
        problem = self._definition.problem
        return Step(torch.zeros_like(problem.penalty), problem.norm(problem.unforced))

    def stay(self, results: Sequence[Result]) -> Step | None:
        if len(visits(results)[-1]) >= self._definition.config.learning.trials_per_position:
            return None
        return Step(self._update(results[-1]), self._definition.problem.norm(results[-1].error))

    def is_linear(self, results: Sequence[Result]) -> bool:
        return True

    def _update(self, result: Result) -> Tensor:
        problem, theta = self._definition.problem, self._ilcbf.update(result.parameters, result.error)
        return limit_feedforward(theta, problem.metric, problem.psi, self._definition.force_limit)
