import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from common import learn, preset
from matplotlib.figure import Figure

from gpsnap_torch import InputError, compare
from gpsnap_torch.io import plots, write_report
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


def test_a_real_campaign_shows_measured_data_alone_and_names_stay_text(beam, tmp_path):
    name = "_<script>$\\frac{ 位置\x07$"
    config = preset("beam", learning={"max_trials": 4}) | {"positions": {name: [0.01, 0.49]}, "axes": ["<b>"]}
    page, figures = report(tmp_path / "r.html", learn(config)[0])
    assert not re.search("<script>|<b>|Bode|simulated", page)
    assert "&lt;script&gt;" in page
    assert any("_<script>$\\frac{ 位置 $" in figure for figure in figures)


def test_the_gantry_gets_a_map_of_each_parameter_and_of_its_sigma(gantry, tmp_path):
    _, figures = report(tmp_path / "r.html", *gantry)
    assert sum("σ of" in figure for figure in figures) == 12
    assert any("RMS error of yaw" in figure and "diagonal" in figure for figure in figures)


def test_plots_draw_the_numbers_on_the_axes_given(beam):
    left, right = Figure().subplots(1, 2)
    schedule = beam[0].schedule()
    plots.plot_schedule(left, schedule)
    rho, snap = left.lines[0].get_data()
    assert np.allclose(snap, schedule.predict(rho).mean[:, 1], atol=0)
    plots.plot_bode(right, {"mass": beam[1].loop([0.0]).plant}, [1.0, 2.0])
    assert right.lines[0].get_ydata()[0] == pytest.approx(-20 * np.log10(0.157 * (2 * np.pi) ** 2), abs=0.01)
    with pytest.raises(InputError, match="did you mean 'snap'"):
        plots.plot_schedule(left, schedule, "snapp")
