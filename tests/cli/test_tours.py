"""The commands and the report on a short stretch of the reference stage, marked as a rotary axis."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from gpsnap_torch import Campaign, InputError, SimulatedMachine
from gpsnap_torch.config import template
from gpsnap_torch.io import plots


def test_tours_through_files(gpsnap):
    text = (
        template("stage")
        .replace("x = [0.0, 0.4]", "x = [0.0, 0.12]")
        .replace("snap = 5e4", "snap = 5e4\nlongest_trial = 3.0")
    )
    Path("run").mkdir()
    Path("run/campaign.toml").write_text(text + "\n[units]\nx = 'rad'\n[specification]\npeak = 1e-9\n")
    for number in (1, 2):
        said, campaign = gpsnap("ask", "run"), Campaign.open("run")
        highest = (campaign.pending.position + campaign.pending.reference).max()
        assert re.search(rf"moves of x between .*rad and {1e3 * highest:.3g} mrad", said)
        machine = SimulatedMachine.from_config("run/campaign.toml", campaign.model.controller)
        np.savetxt("log.csv", error := machine(campaign.pending), header="error", comments="")
        told = gpsnap("tell", "run", "log.csv")
        assert f"Trial {number} recorded" in told
    assert "predicted to be missed: peak error" in told

    status = json.loads(gpsnap("status", "run", "--json"))
    scored = error[campaign.results[-1].run_in :]
    assert status["trials"][1]["rms_error"] == pytest.approx([scored.square().mean().sqrt().item()], rel=1e-9, abs=0)
    assert status["trials"][1]["measured"]["peak"] == [scored.abs().max().item()]
    assert "kg·m²" in gpsnap("predict", "run", 0.05)
    gpsnap("report", "run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    for words in ("each a tour", "with cogging", "24.0 mrad (4.", "Missed by trial 2 (measured): peak error"):
        assert words in page

    schedule, (cogging, sliding, reversal) = campaign.schedule(), Figure().subplots(3)
    plots.plot_cogging(cogging, schedule)
    x, force = cogging.lines[0].get_data()
    waves = enumerate([(4, 0.4), (1.5, 2), (0.5, -1.1)])
    true = sum(a * (1 + 0.15 * np.sin(7 * x + h)) * np.sin(2 * np.pi * (h + 1) * x / 0.024 + p) for h, (a, p) in waves)
    assert np.std(force - true - 8 * x) < 0.15
    plots.plot_friction(sliding, schedule)
    plots.plot_friction(reversal, schedule, presliding=True)
    for k, sign in enumerate((1, -1)):
        assert np.interp(0.1, *sliding.lines[k].get_data()) == pytest.approx(sign * (6 + 25 * 0.1), rel=0.05)
        assert reversal.lines[k].get_ydata()[[0, -1]] == pytest.approx([-6 * sign, 6 * sign], rel=0.25)


def test_a_schedule_from_short_moves_has_no_cogging_to_plot(beam):
    for plot in (plots.plot_cogging, plots.plot_friction):
        with pytest.raises(InputError, match="learned from tours"):
            plot(Figure().subplots(), beam[0].schedule())
