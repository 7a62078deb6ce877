"""What is known of a campaign's error: measured in its trials, predicted from them, and simulated on a true plant."""

from functools import cached_property

import numpy as np

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.io.plots.dressing import host
from gpsnap_torch.io.report.verdict import Errors
from gpsnap_torch.simulation.comparison import compare
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.simulation.scores import Comparison
from gpsnap_torch.simulation.tuned_drive import TUNED, TunedDrive

_MEANINGS = {
    "acceleration only": "is the schedule's acceleration term alone",
    TUNED: "has the true force over position as a table, and the best velocity, acceleration, jerk and Coulomb gains",
    "datasheet": "is the true mass with viscous and Coulomb friction, about what tuning by hand reaches",
    "fixed": "keeps every parameter at its value in the centre of the range",
    "fixed snap": "keeps only snap there",
    "diagonal": "is scheduled without cross terms",
    "best": "is the least error that this basis reaches on the true plant. There is no sensor noise in these",
}
_KINDS = {
    "scheduled": "this schedule",
    "best": "the best parameters",
    "fixed snap": "fixed snap",
    TUNED: "the tuned drive",
}


class Evidence:
    """Gathered once, for the verdict and for the sections under it."""

    def __init__(self, campaign: Campaign, machine: SimulatedMachine | None = None) -> None:
        self.campaign, self.machine = campaign, machine
        self.schedule, self.results, self.assessment = campaign.schedule(), campaign.results, campaign.assess()
        self.gauge, self.touring = campaign.definition.gauge, campaign.definition.touring is not None
        self.tuned_drive = (
            TunedDrive(campaign.config, machine) if machine and machine.stepped and self.touring else None
        )
        if self.tuned_drive:
            self.comparison: Comparison | None = self.tuned_drive.compare(self.schedule.feedforward_along)
        else:
            self.comparison = compare(campaign, machine) if machine else None

    def measured(self, result: Result) -> Errors:
        return Errors(f"trial {result.number}", "measured", [result.scored], self.gauge)

    @cached_property
    def first(self) -> Errors:
        return self.measured(self.results[0])

    @cached_property
    def again(self) -> Errors | None:
        """What the first trial can fairly be held against: the last tour, or the best later trial at its position."""
        later = self.results[1:][-1:] if self.touring else visits(self.results)[0][1:]
        return self.measured(self._best(later)) if later else None

    @cached_property
    def latest(self) -> Errors:
        """The last tour, or the best trial at the last position, since a probe raises the error on purpose."""
        return self.measured(self.results[-1] if self.touring else self._best(visits(self.results)[-1]))

    @cached_property
    def recent(self) -> Errors:
        """The same for each of the later half of the positions."""
        later = visits(self.results)[len(visits(self.results)) // 2 :]
        if self.touring or len(later) == 1:
            return self.latest
        traces = [self._best(visit).scored for visit in later]
        return Errors(f"the last {len(later)} positions", "measured", traces, self.gauge)

    @cached_property
    def predicted(self) -> Errors | None:
        traces = self.assessment.traces
        return Errors("this schedule", "predicted", traces, self.gauge) if traces else None

    @cached_property
    def simulated(self) -> dict[str, Errors]:
        """By kind; the first is the baseline, and stands for "before"."""
        if self.comparison is None:
            return {}
        return {
            kind: Errors(
                _KINDS.get(kind, f"{kind.replace(' only', '-only')} feedforward"),
                "simulated",
                [(host(error), host(reference)) for error, reference in self.comparison.traces(kind)],
                self.gauge,
            )
            for kind in self.comparison.errors
        }

    def legend(self) -> list[str]:
        """What each kind of `simulated` feedforward is."""
        return [f'"{kind.capitalize()}" {_MEANINGS[kind]}.' for kind in self.simulated if kind in _MEANINGS]

    def removed_by_term(self) -> dict[str, np.ndarray]:
        """The RMS error `(axes,)` that leaving each term out would add at the worst learned position.

        The other terms are fitted again to make up for it. The nominal loop turns force into error.
        """
        problem, columns = self.campaign.definition.problem, self.campaign.basis.columns
        response, weights, theta = host(problem.response), host(problem.weights), host(self.schedule.values)
        weighted = (response * weights[:, None]).reshape(-1, len(columns))
        removed = {}
        for term in dict.fromkeys(column.term for column in columns):
            own = np.array([column.term == term for column in columns])
            others = np.linalg.qr(weighted[:, ~own])[0]
            alone = weighted[:, own] - others @ (others.T @ weighted[:, own])
            added = (alone @ theta[:, own].T).reshape(*response.shape[:2], -1)
            removed[term] = np.sqrt(np.square(added).mean(0)).max(-1) / weights
        return dict(sorted(removed.items(), key=lambda entry: -np.linalg.norm(entry[1] * weights)))

    def _best(self, results: list[Result]) -> Result:
        return min(results, key=lambda result: self.campaign.definition.problem.norm(result.error).item())
