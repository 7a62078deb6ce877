"""How far a campaign is, read from its folder. That needs torch only if the cache is behind."""

from pathlib import Path
from typing import Any

from gpsnap_torch.campaign.derived import cached_assessment
from gpsnap_torch.campaign.store import Store
from gpsnap_torch.cli.folder import CONFIG, as_edited
from gpsnap_torch.cli.output import named, say, typed
from gpsnap_torch.cli.summary import print_assessment, print_figures
from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError
from gpsnap_torch.merit import Gauge
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.figures import run_in
from gpsnap_torch.merit.wording import quantity


class Progress:
    """The trials that were told, with their figures, and the schedule's assessment."""

    def __init__(self, folder: Path) -> None:
        store = Store.open(folder)
        with store.transaction():
            settings, rows, move = store.settings(), store.rows(), store.arrays()["position"]
        config = Config.model_validate(settings["config"])
        try:
            self.gauge = Gauge.from_config(as_edited(folder, config), settings["axes"], move)
        except InputError as error:
            say(f"Note: the edits to {CONFIG} are not used: {error}", error=True)
            self.gauge = Gauge.from_config(config, settings["axes"], move)
        self.folder, self.config = folder, config
        self.budget, self.finished = config.learning.max_trials, settings["finished"]
        self.pending = rows[-1] if rows and not rows[-1].told else None
        self.told = []
        for row in rows:
            if row.told:
                reference = row.asked["reference"][0] if "reference" in row.asked else move
                first = run_in(reference, config.sample_time) if "reference" in row.asked else 0
                self.told.append((row, self.gauge.measure(row.told["recordings"].mean(0)[first:], reference[first:])))
        self.assessment = cached_assessment(store) or _assess(folder)

    def to_json(self) -> dict[str, Any]:
        assessment = self.assessment
        return {
            "told": len(self.told),
            "max_trials": self.budget,
            "pending": self.pending and self.pending.number,
            "finished": self.finished,
            "trials": [
                {
                    "trial": row.number,
                    "position": row.asked["position"].tolist(),
                    "rms_error": figures.rms.tolist(),
                    "measured": figures.to_json(),
                }
                for row, figures in self.told
            ],
            "band": self.gauge.band.tolist(),
            "window": self.gauge.window,
            "predicted_rms_error": assessment.stages,
            "further_gain": assessment.gain,
            "warnings": assessment.warnings,
        }

    def show(self) -> None:
        units, folder = self.gauge.units.variables, typed(self.folder)
        if self.told:
            say("Measured error:")
            entries = [
                ([str(row.number), *map(quantity, row.asked["position"], units.values())], figures)
                for row, figures in self.told
            ]
            print_figures(self.gauge, ["trial", *units], entries)
        say(f"{len(self.told)} of at most {self.budget} trials told.")
        if self.told:
            print_assessment(self.gauge, self.assessment, self.config)
        if self.pending:
            where = named(self.pending.asked["position"].tolist(), units)
            say(f"Trial {self.pending.number} waits at {where}. Next: gpsnap tell {folder} LOG")
        elif self.finished:
            say(f"The campaign is over: {self.finished}. Next: gpsnap report {folder}")
        else:
            say(f"Next: gpsnap ask {folder}")


def _assess(folder: Path) -> Assessment:
    """Slow, but otherwise a warning could go unsaid."""
    from gpsnap_torch import Campaign

    try:
        return Campaign.open(folder).assess()
    except InputError as error:
        say(f"Note: the schedule is not checked: {error}", error=True)
        return Assessment()
