"""What `learn` returns, and its files."""

import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from gpsnap_torch.errors import InputError
from gpsnap_torch.files import write_text
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.learning.logs.campaign_file import write_campaign
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.gauge import Gauge, Trace
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.systems import Loop
from gpsnap_torch.terms.term import Own


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a report needs beyond the result.

    Attributes:
        ran: the measured error of the last log and its setpoint; None without a setpoint.
        assessment: of the best schedule that was found, proposed or not. Without a `loop` its errors are forces.
        role: how the force relates to what ran.
    """

    runs: list[Run]
    gauge: Gauge
    ran: Trace | None
    assessment: Assessment
    loop: Loop | None
    role: str
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class Tuning:
    """Feedforward learned from a machine's own logs. With several axes, each value below is a list by axis.

    Attributes:
        schedule: replaces the logged feedforward; if none was logged, it adds to the machine as it last ran.
        gains: the best constant value of each term, in the same sense; 0 for a term that was left out.
        periods: of the cogging, strongest first.
        amplitudes: the force of each period at standstill, averaged over the travel.
        error: the RMS error measured in the last log; None without a setpoint.
        predicted: the RMS error of the same moves, predicted from data left out of the fit, by stage. It is empty
            if the loop is not known.
        improves: whether the schedule beats what ran. If False, it and the gains reproduce what ran. None if unknown.
        left_out: the terms that the moves did not excite, each with the moves that would.
        campaign: the tables of a campaign that goes on from here; None if the loop is not known.
        warnings: what to heed before the schedule is used.
        notes: what was assumed about the logs, or mended.
        uncertainty: one σ for each of the `gains`; for a term that was left out, the size that it could have unseen.
        error_interval: `[low, high]`, the 90% interval of the RMS error if the last log's moves are played again with
            the schedule; None if the loop is not known.
        terms: the names of those that the schedule has.
        excluded: the stretches that were left out as unexplained, each a "log", a "start" and an "end" in s.
    """

    schedule: Schedule
    gains: dict[str, Any]
    periods: list[Any]
    amplitudes: list[Any]
    error: float | list[float] | None
    predicted: dict[str, Any]
    improves: bool | None
    left_out: dict[str, str]
    campaign: dict[str, Any] | None
    warnings: list[str]
    notes: list[str]
    _evidence: Evidence = field(repr=False)
    uncertainty: dict[str, Any] = field(default_factory=dict)
    error_interval: list[Any] | None = None
    terms: list[Any] = field(default_factory=list)
    excluded: list[dict[str, Any]] = field(default_factory=list)

    def coefficients(self, term: str) -> list[Any]:
        """Of your own `Term` of that name: one for each of its signals, as a mean over the positions of the logs."""
        found = [forces.only(Own) for forces in self.schedule.drive.forces]
        labels = [own.label for own in found[0].of_kind(Own) for _ in own.priors()]
        if term not in labels:
            raise InputError(f"{term!r} is no `Term` of yours in this result; it has {sorted(set(labels)) or 'none'}.")
        wanted, places = [label == term for label in labels], self.schedule.positions
        means = [forces.coefficients(places)[:, wanted].mean(0).tolist() for forces in found]
        return means if means[1:] else means[0]

    def to_json(self) -> dict[str, Any]:
        """What `gpsnap learn --json` prints."""
        names: tuple[str, ...] = ("gains", "periods", "amplitudes", "error", "predicted", "improves", "left_out")
        names += ("uncertainty", "error_interval", "terms", "excluded")
        content = {"axes": list(self.schedule.drive.basis.axes)} | {name: getattr(self, name) for name in names}
        loop = {name: self.campaign and self.campaign[name] for name in ("controller", "model")}
        return content | loop | {"warnings": self.warnings, "notes": self.notes}

    def save(self, folder: str | PathLike[str]) -> list[Path]:
        """Write schedule.json, learned.json and, if the loop is known, campaign.toml. Returns the paths."""
        paths = [Path(folder, "schedule.json"), Path(folder, "learned.json")]
        self.schedule.save(paths[0])
        write_text(paths[1], json.dumps(self.to_json(), indent=2) + "\n")
        return [*paths, *filter(None, [write_campaign(Path(folder), self.campaign)])]
