"""How far a campaign is, read from its folder. That needs torch only if the cache is behind."""

from pathlib import Path
from typing import Any

from gpsnap_torch.campaign.derived import cached_assessment
from gpsnap_torch.campaign.store import Store
from gpsnap_torch.cli.folder import CONFIG, as_edited
from gpsnap_torch.cli.output import named, say, typed
from gpsnap_torch.cli.summary import assessed, print_assessment, print_figures, print_next
from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError
from gpsnap_torch.merit import Gauge
from gpsnap_torch.merit.figures import run_in
from gpsnap_torch.merit.outlook import outlook
from gpsnap_torch.merit.wording import quantity


class Progress:
    """The trials that were told, with their figures, and the schedule's assessment."""

    def __init__(self, folder: Path) -> None:
        store = Store.open(folder)
        with store.transaction():
            settings, rows, move = store.settings(), store.rows(), store.arrays()["position"]
        config = Config.model_validate(settings["config"])
        try:
            edited = as_edited(folder, config)
            self.gauge = Gauge.from_config(edited, settings["axes"], move)
        except InputError as error:
            say(f"Note: the edits to {CONFIG} are not used: {error}", error=True)
            edited, self.gauge = config, Gauge.from_config(config, settings["axes"], move)
        self.folder, self.learning = folder, edited.learning
        self.reopened = (edited.learning, edited.specification) != (config.learning, config.specification)
        self.budget, self.finished = config.learning.max_trials, settings["finished"]
        self.pending = rows[-1] if rows and not rows[-1].told else None
        self.told = []
        for row in rows:
            if row.told:
                reference = row.asked["reference"][0] if "reference" in row.asked else move
                first = run_in(reference, config.sample_time) if "reference" in row.asked else 0
                self.told.append((row, self.gauge.measure(row.told["recordings"].mean(0)[first:], reference[first:])))
        self.assessment = cached_assessment(store) or assessed(folder)  # slow, but otherwise a warning could go unsaid

    def to_json(self) -> dict[str, Any]:
        assessment, interval = self.assessment, self.assessment.interval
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
            "error_interval": interval[0] if interval and len(interval) == 1 else interval,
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
        say(f"{len(self.told)} of at most {self.learning.max_trials} trials told.")
        if self.told:
            asked = self.told[-1][0].asked
            print_assessment(self.gauge, self.assessment, None if "reference" in asked else asked["position"].tolist())
        ahead = outlook(self.assessment.gain, self.learning, len(self.told), None if self.reopened else self.finished)
        if not self.pending:
            return print_next(self.folder, ahead)
        waits = f"Trial {self.pending.number} waits at {named(self.pending.asked['position'].tolist(), units)}."
        if ahead.kind == "go on":
            return say(f"{ahead} {waits} Next: gpsnap tell {folder} LOG".lstrip())
        say(f"{waits} You need not run it; if you have, record it with: gpsnap tell {folder} LOG")
        print_next(self.folder, ahead)
