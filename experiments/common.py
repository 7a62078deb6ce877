"""What the experiment scripts share."""

import argparse
import json
from pathlib import Path
from typing import Any

from gpsnap_torch import Campaign, SimulatedMachine, run_campaign
from gpsnap_torch.study.case import Case, overridden, start


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where results and figures go")
    return parser


def save_results(directory: Path, results: dict[str, Any]) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    print(f"Results: {directory / 'results.json'}")


def preset(name: str, **changes: dict[str, Any]) -> dict[str, Any]:
    """A preset's tables with some keys changed, set to spend the whole budget."""
    return overridden(name, changes)


def learn(config: Any, plant: Any = None, noise: float = 0.0) -> tuple[Campaign, SimulatedMachine]:
    """A whole campaign, on the configuration's `[plant]` unless another is given."""
    campaign, machine = start(Case("", config, plant, noise), config)
    run_campaign(campaign, machine)
    return campaign, machine
