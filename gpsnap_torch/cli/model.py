"""Showing the model that was fitted to a measured response, before anything runs on the strength of it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpsnap_torch.cli.output import say

if TYPE_CHECKING:
    from gpsnap_torch import Campaign

PLOT = "model.png"


def show_fit(folder: Path, campaign: "Campaign", *, quiet: bool = False) -> dict[str, Any]:
    """Until a trial is told: write the plot, say the figures unless `quiet`, and return them as keys for JSON."""
    from gpsnap_torch.campaign.definition.nominal import MeasuredLoop

    if not isinstance(campaign.model, MeasuredLoop) or campaign.results:
        return {}
    from gpsnap_torch.io.response import write_response_plot
    from gpsnap_torch.merit.units import Units
    from gpsnap_torch.merit.wording import percent, quantity

    fit, axes = campaign.model.fit, campaign.basis.axes
    units = Units.from_config(campaign.config, axes)
    masses = [quantity(fit.mass[k, k], units.parameter("acceleration", k, k)) for k in range(len(axes))]
    mass = masses[0] if len(axes) == 1 else ", ".join(map(" = ".join, zip(axes, masses, strict=True)))
    band = " to ".join(quantity(hertz, "Hz") for hertz in fit.band)
    write_response_plot(
        folder / PLOT, fit, units, f"Mass: {mass}. Follows the data from {band}; misfit {percent(fit.misfit)}."
    )
    if not quiet:
        say("Model, fitted to the measured response. Check its mass before you run the trial.")
        say(f"  mass:       {mass}")
        say(f"  band:       {band}")
        say(f"  misfit:     {percent(fit.misfit)} (median)")
        say(f"  plot:       {folder / PLOT}")
    figures = {"mass": fit.mass.tolist(), "band": fit.band.tolist(), "misfit": fit.misfit}
    return {"model": figures | {"plot": str(folder / PLOT)}}
