"""Using what was learned: `predict` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.folder import REPORT, SIMULATION, Device, Folder, Source, open_campaign
from gpsnap_torch.cli.output import Json, named, print_json, print_table, say
from gpsnap_torch.errors import InputError


def predict(
    source: Source,
    positions: Annotated[
        list[str], typer.Argument(metavar="POSITION...", help="Such as 0.03; with several variables, 0.2,5.")
    ],
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Print the parameters and their uncertainty at positions."""
    from gpsnap_torch import Campaign
    from gpsnap_torch.io.exports.origin import opened
    from gpsnap_torch.io.labels import parameter_units, units_of, was_visited
    from gpsnap_torch.merit.wording import uncertain

    found = opened(source, device)
    schedule, units = (found.schedule(), found.definition.gauge.units) if isinstance(found, Campaign) else (found, None)
    places = [_position(text, schedule.variables) for text in positions]
    prediction = schedule.predict(places)
    means, stds, outside = prediction.mean.tolist(), prediction.std.tolist(), prediction.outside.tolist()
    if as_json:
        labels = {"variables": schedule.variables, "names": schedule.names}
        return print_json(labels | {"positions": places, "mean": means, "std": stds, "outside": outside})
    units = units or units_of(schedule)
    symbols = parameter_units(schedule, units)
    rows = [
        [named(place, units.variables), name, symbols[name], uncertain(value, sigma), f"{sigma:.2g}"]
        for place, mean, std in zip(places, means, stds, strict=True)
        for name, value, sigma in zip(schedule.names, mean, std, strict=True)
    ]
    print_table(["position", "parameter", "unit", "mean", "std"], rows, text_columns=3)
    if not was_visited(schedule) and any(axis.terms for axis in schedule.drive.forces):
        say("Cogging or friction was learned too, and these gains need it. `gpsnap export` writes the whole force.")
    for place, beyond in zip(places, outside, strict=True):
        if beyond:
            where = named(place, units.variables)
            say(f"Note: {where} lies outside the trained range: this is an extrapolation.", error=True)


def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(help=f"Default: DIR/{REPORT}.", metavar="FILE")] = None,
    device: Device = "cpu",
) -> None:
    """Write one self-contained HTML page about the campaign so far."""
    from gpsnap_torch import SimulatedMachine
    from gpsnap_torch.io import write_report
    from gpsnap_torch.io.writers import checked_suffix

    path = out or folder / REPORT
    checked_suffix(path, [".html", ".htm"])
    campaign, simulation = open_campaign(folder, device), folder / SIMULATION
    machine = SimulatedMachine.from_config(simulation, campaign.model.controller) if simulation.exists() else None
    write_report(path, campaign, machine)
    say(f"Report: {path.absolute()}")


def _position(text: str, variables: tuple[str, ...]) -> list[float]:
    try:
        position = [float(part) for part in text.split(",")]
    except ValueError:
        position = []
    if len(position) != len(variables):
        raise InputError(f"expected a position as {','.join(variables)}, with a decimal point, got {text!r}.")
    return position
