import base64
import re
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from common import learn, preset
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pretend import PretendCuda

from gpsnap_torch import Campaign, InputError, SimulatedMachine, compare, run_campaign
from gpsnap_torch.io import plots, write_report
from gpsnap_torch.io.plots.dressing import number_points
from gpsnap_torch.io.report.evidence import Evidence
from gpsnap_torch.io.report.opening import campaign_verdict
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.wording import quantity


def report(path, *arguments):
    """The page's own markup, and the text of each figure."""
    write_report(path, *arguments)
    page, image = path.read_text(encoding="utf-8"), r'src="data:image/svg\+xml;base64,([^"]*)"'
    figures = ["".join(ElementTree.fromstring(base64.b64decode(code)).itertext()) for code in re.findall(image, page)]
    return re.sub(image, "", page), figures


def test_a_simulated_campaign_gets_one_page_with_everything(beam, tmp_path):
    page, figures = report(tmp_path / "r.html", *beam)
    assert not re.search(r"src=|href=|url\(|<script", page)
    assert quantity(compare(*beam).rms("fixed").max().item(), "m") in page
    for label in ("±2σ", "measured RMS error (µm)", "fixed snap", "time (s)", "magnitude (dB)", "leave-one-out"):
        assert any(label in figure for figure in figures)


def test_a_real_campaign_opens_with_its_verdict_and_names_stay_text(tmp_path, monkeypatch):
    name = "_<script>$\\frac{ 位置\x07$"
    config = preset("beam", learning={"max_trials": 4}) | {"positions": {name: [0.01, 0.49]}, "axes": ["<b>"]}
    campaign = learn(config)[0]
    first, move = campaign.results[0].error.numpy(), campaign.reference.position.numpy()
    stages = {"constant gains": [6e-7], "with scheduling": [2e-7]}
    known = Assessment(
        stages,
        0.1,
        0.3,
        ["Mind the <script> gap.", "And this."],
        [(first / 4, move), (first / 8, move)],
        [[1.5e-7, 2.5e-7]],
    )
    monkeypatch.setattr(campaign, "assess", lambda: known)
    page, figures = report(tmp_path / "r.html", campaign)
    assert not re.search("<script>|<b>|Bode|simulated", page)
    assert any("_<script>$\\frac{ 位置 $" in figure for figure in figures)
    opening = page[: page.index("<h2>")]
    for words in [
        "RMS error 710 nm → 178 nm, 4.00× lower",
        "From trial 1 (measured) to this schedule (predicted), at its worst position",
        "the predicted RMS error is 200 nm",
        "expect 150 nm to 250 nm (90% interval)",
        "600 nm RMS with constant gains; then with scheduling, 3.00× lower",
        "Ringing at 1",
        "by about 30%",
        "Heed the warnings",
        "Mind the &lt;script&gt; gap.",
        "And this.",
    ]:
        assert words in opening
    known.warnings.clear()
    assert "raise `max_trials`" in " ".join(campaign_verdict(Evidence(campaign)).findings["What to do next"])
    spectrum = next(figure for figure in figures if "cumulative RMS error (nm)" in figure)
    assert "trial 1 (measured)" in spectrum
    assert "this schedule (predicted)" in spectrum


def test_a_first_trial_that_was_already_good_is_not_taken_for_no_gain(beam):
    verdict = campaign_verdict(Evidence(beam[0]))
    assert [(headline.sources, "→" in headline.lines[0]) for headline in verdict.headlines] == [(["predicted"], False)]
    assert "trial 1 already measured 710 nm" in " ".join(verdict.findings["What earned it"])


def test_what_a_term_removes_is_what_the_true_plant_loses_without_it(beam):
    simulated, evidence = compare(*beam, [0.25]), Evidence(beam[0])
    lost = (simulated.rms("acceleration only") ** 2 - simulated.rms("best") ** 2).sqrt().item()
    assert evidence.removed_by_term()["snap"] == pytest.approx(lost, rel=0.15)


@given(st.integers(0, 999), st.integers(2, 60))
@settings(max_examples=8)
def test_numbers_never_cover_each_other(seed, count):
    rng, figure = np.random.default_rng(seed), Figure((5.4, 3.4))
    ax, renderer = figure.subplots(), FigureCanvasAgg(figure).get_renderer()
    number_points(ax, *(rng.random((2, count)) ** 4), "black")  # crowded into a corner
    boxes = [text.get_window_extent(renderer) for text in ax.texts]
    assert boxes
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_the_gantry_gets_a_map_of_each_parameter_and_of_its_sigma(gantry, tmp_path):
    _, figures = report(tmp_path / "r.html", *gantry)
    assert sum("σ of" in figure for figure in figures) == 12
    assert any("RMS error of yaw" in figure and "diagonal" in figure for figure in figures)


def test_the_machine_may_be_on_another_device_than_the_campaign(tmp_path):
    with PretendCuda():
        campaign = Campaign.create(None, preset("beam", learning={"max_trials": 1}), device="cuda")
        machine = SimulatedMachine.from_config("beam", campaign.model.controller.to("cpu"))
        run_campaign(campaign, machine)
        assert "1 simulated trial at 1 position" in report(tmp_path / "r.html", campaign, machine)[0]


def test_plots_draw_the_numbers_on_the_axes_given(beam):
    left, right = Figure().subplots(1, 2)
    schedule = beam[0].schedule()
    plots.plot_schedule(left, schedule)
    rho, snap = left.lines[0].get_data()
    assert np.allclose(snap, schedule.predict(rho).mean[:, 1], atol=0)
    assert (left.get_xlabel(), left.get_ylabel()) == ("rho (mm)", "snap (10⁻⁶ kg·s²)")
    assert (left.xaxis.get_major_formatter()(0.25), left.yaxis.get_major_formatter()(2.5e-5)) == ("250", "25")
    plots.plot_bode(right, {"mass": beam[1].loop([0.0]).plant}, [1.0, 2.0])
    assert right.lines[0].get_ydata()[0] == pytest.approx(-20 * np.log10(0.157 * (2 * np.pi) ** 2), abs=0.01)
    with pytest.raises(InputError, match="did you mean 'snap'"):
        plots.plot_schedule(left, schedule, "snapp")
