"""The estimate at each position that a campaign of short moves has visited, each computed once."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.learning.moves.behaviour import Behaviour, examine
from gpsnap_torch.learning.moves.correction import Corrector
from gpsnap_torch.learning.moves.estimate import Estimate, corrected_step, sliding_step
from gpsnap_torch.learning.moves.problem import Problem
from gpsnap_torch.learning.moves.visit import Visit

Record = TypeVar("Record", Behaviour, Estimate)


class Sites:
    def __init__(self, problem: Problem, cache: Cache) -> None:
        self._problem, self._cache = problem, cache
        self._known: dict[Result, tuple[Behaviour, Estimate]] = {}

    @cached_property
    def corrector(self) -> Corrector:
        return Corrector(self._problem)

    def learn(self, results: Sequence[Result]) -> tuple[Behaviour, list[Estimate]]:
        """The behaviour at the first position, and the estimate at each."""
        known: dict[Result, tuple[Behaviour, Estimate]] = {}
        behaviour = None
        for here in visits(results):
            known[here[-1]] = self._known.get(here[-1]) or self._recalled(f"position-{len(known) + 1}", here, behaviour)
            behaviour = known[here[-1]][0]
        assert behaviour is not None, "no trial has been told"
        self._known = known
        return behaviour, [site for _, site in known.values()]

    def visit(self, here: Sequence[Result]) -> Visit:
        parts = (torch.stack([getattr(result, key) for result in here]) for key in ("parameters", "error", "noise"))
        return Visit(self._problem, *parts)

    def _recalled(self, name: str, here: list[Result], behaviour: Behaviour | None) -> tuple[Behaviour, Estimate]:
        """A fresh estimate takes the cached form too, since the layout of a tensor affects rounding."""
        if (entry := self._cache.get(name, here[-1].history)) is None:
            found, site = self._estimate(self.visit(here), behaviour)
            entry = _plain(site) | (_plain(found) if behaviour is None else {})
            self._cache.put(name, here[-1].history, entry)
        return behaviour or self._restored(Behaviour, entry), self._restored(Estimate, entry)

    def _estimate(self, visit: Visit, behaviour: Behaviour | None) -> tuple[Behaviour, Estimate]:
        problem, corrector, correction = self._problem, self.corrector, None
        if behaviour is None:
            behaviour, correction = examine(problem, corrector, visit)
        if not behaviour.linear:
            return behaviour, sliding_step(problem, corrector, visit, behaviour)
        correction = correction or corrector.fit(visit, behaviour.noise(visit).equivalent, behaviour.level_holds)
        return behaviour, corrected_step(problem, corrector, visit, behaviour, correction)

    def _restored(self, kind: type[Record], entry: dict[str, Any]) -> Record:
        def restored(value: Any) -> Any:
            return torch.tensor(value, device=self._problem.psi.device) if isinstance(value, np.ndarray) else value

        return kind(*(restored(entry[field.name]) for field in fields(kind)))


def _plain(record: Behaviour | Estimate) -> dict[str, Any]:
    return {name: v.cpu().contiguous().numpy() if isinstance(v, Tensor) else v for name, v in vars(record).items()}
