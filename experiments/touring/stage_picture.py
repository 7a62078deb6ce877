"""The README's picture: what a few tours learn on the reference stage, and the error before and after."""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from gpsnap_torch import Campaign, SimulatedMachine, compare, run_campaign
from gpsnap_torch.io import plots
from gpsnap_torch.merit.wording import quantity


def draw(campaign: Campaign, machine: SimulatedMachine) -> Figure:
    figure, schedule = Figure(figsize=(10.5, 5.6), layout="constrained"), campaign.schedule()
    axes = figure.subplot_mosaic([["cogging", "friction", "snap"], ["before", "before", "after"]])
    plots.plot_cogging(axes["cogging"], schedule)
    plots.plot_friction(axes["friction"], schedule)
    plots.plot_schedule(axes["snap"], schedule)
    comparison, worst = compare(campaign, machine), {}
    for kind, name in [("datasheet", "datasheet feedforward"), ("scheduled", f"after {len(campaign.results)} tours")]:
        error = comparison.traces(kind)[int(comparison.rms(kind).argmax())][0][:, 0]
        worst[f"{name}: {quantity(comparison.rms(kind).max().item(), 'm')} RMS"] = error
    time = np.arange(max(map(len, worst.values()))) * campaign.config.sample_time
    axes["before"].set_prop_cycle(color=["tab:orange", "tab:blue"])
    plots.plot_traces(axes["before"], time, worst, unit="m")
    plots.plot_traces(axes["after"], time, {"after, enlarged": list(worst.values())[1]}, unit="m")
    axes["before"].set_title("Simulated, at the worst place", loc="left", fontsize="medium")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "images" / "stage.png")
    parser.add_argument("--campaign", type=Path, help="the folder of a `gpsnap run stage`, instead of a new run")
    options = parser.parse_args()
    campaign = Campaign.open(options.campaign) if options.campaign else Campaign.create(None, "stage")
    machine = SimulatedMachine.from_config("stage", campaign.model.controller)
    run_campaign(campaign, machine)
    with matplotlib.rc_context({"font.size": 10, "legend.fontsize": 9}):
        draw(campaign, machine).savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()
