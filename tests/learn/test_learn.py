import json
import tomllib

import numpy as np
import pytest
import torch
from scipy import signal

from gpsnap_torch import Campaign, InputError, Schedule
from gpsnap_torch.identification.setpoint_terms import as_reference
from gpsnap_torch.io import export
from gpsnap_torch.learning.logs.campaign_file import write_campaign
from gpsnap_torch.learning.logs.learn import learn
from gpsnap_torch.merit.findings import sentences


def error(log):
    return (log["setpoint"] - log["position"])[600:].std()


def advice(tuning):
    return sentences(tuning._evidence.findings, "advice")


def loaded(schedule):
    return lambda path: schedule.feedforward_along(path, path)


def test_the_command_learns_what_the_axis_needs_and_starts_a_campaign(bench, plain, gpsnap, tmp_path):
    labels = {"setpoint": "<b>set", "force": "force [A]", "ff": "ff [A]"}
    log = bench.save({labels.get(name, name): values for name, values in plain.items()}, ".csv")
    found = json.loads(gpsnap("learn", log, "--out", "out", "--reference", "<b>set", "--feedforward", "ff", "--json"))
    assert [found["gains"][term] for term in ("acceleration", "coulomb")] == pytest.approx([8, 4], rel=0.05)
    assert (found["periods"][0], found["amplitudes"][0]) == pytest.approx((0.016, 3), rel=0.02) and found["improves"]

    other = bench.path(seed=1)
    after = error(bench.log(feedforward=loaded(Schedule.load(tmp_path / "out/schedule.json")), path=other))
    assert after < error(plain) / 10 and 0.2 < after / found["predicted"]["with scheduling"] < 5
    exported = json.loads(gpsnap("export", "out", "--json"))
    gains = {name: gain for name, gain in found["gains"].items() if gain}
    assert dict(zip(exported["names"], exported["values"], strict=True)) == pytest.approx(gains, rel=1e-12, abs=0)
    (limit,) = json.loads(gpsnap("export", "out", "--out", "ff.h", "--json"))["force_limit"]
    assert 1.99 < limit / abs(plain["force"]).max() < 2.5
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.index("lower") < page.index("What is worth doing") < page.index("<img") and "<b>set" not in page
    trial = json.loads(gpsnap("ask", "out", "--json"))
    assert trial["trial"] == 1 and 0.1 < trial["position"]["x"] < 0.22
    assert Campaign.open(tmp_path / "out").definition.gauge.units.parameter("acceleration") == "A·s²/m"


def test_a_campaign_goes_on_with_the_variables_of_the_logs(bench, plain, tmp_path):
    log = bench.save(plain | {"pay load [g]": 1e-3 * plain["time"]}, ".csv")
    learn(log, reference="setpoint", feedforward="ff", variables="pay load", periods=[]).save(tmp_path)
    campaign = Campaign.create(None, tmp_path / "campaign.toml")
    assert campaign.config.positions["pay load"] == pytest.approx([0, 1e-3 * plain["time"][-1]])
    assert campaign.definition.gauge.units.variables == {"x": "m", "pay load": "g"}


def test_without_a_feedforward_channel_the_schedule_adds_to_the_last_log(bench, plain):
    def own(path):
        return 5 * path.acceleration + 3 * torch.sin(2 * np.pi * path.position / 0.016)

    last = bench.log(hidden=own, path=bench.path(seed=2))
    tuning = learn([plain, last], reference="setpoint")
    assert tuning.gains["acceleration"] == pytest.approx(3, rel=0.05)
    assert error(bench.log(feedforward=loaded(tuning.schedule), hidden=own)) < error(last) / 10


def test_a_cascade_without_velocity_feedforward(bench):
    log = bench.log(bench.cascade(0.0))
    tuning = learn(log, reference="setpoint")
    assert error(bench.log(bench.cascade(0.0), loaded(tuning.schedule), path=bench.path(seed=1))) < error(log) / 30
    assert "velocity feedforward to 100%" in advice(tuning)[0]


def test_a_drive_that_is_commanded_a_speed(bench):
    def law(setpoint, position, speed):
        return 50 * (setpoint - position) + 0.9 * speed + 0.002

    log = bench.log(law, speed_mode=True)
    tuning = learn(log, reference="setpoint")
    assert (tuning.gains["velocity"], tuning.gains["acceleration"]) == pytest.approx((0.1, 0.0055), rel=0.05)
    assert tuning.gains["offset"] == pytest.approx(-0.002, rel=0.01)
    assert error(bench.log(law, loaded(tuning.schedule), speed_mode=True)) < error(log) / 100 and not tuning.periods
    campaign, table = Campaign.create(None, tuning.campaign), tuning.campaign["controller"]
    assert table["kp"] == pytest.approx(50) and table["setpoint"]["velocity"] == pytest.approx(0.9)
    s = 2j * np.pi * (hertz := np.array([1.0, 5.0, 15.0]))
    true = 1 / (s * (1 + 0.004 * s) * np.exp(1.5e-3 * s) + 50)
    assert campaign.model.process_sensitivity.frequency_response(hertz).numpy().ravel() == pytest.approx(true, 0.1)
    assert campaign.ask().number == 1


@pytest.mark.parametrize("logged", [True, False])
def test_no_change_is_proposed_where_only_noise_is_left(bench, logged):
    path = bench.path(2.5)
    setpoint, applied = path.position[:, 0].numpy(), (8 * path.acceleration + 30 * path.velocity)[:, 0].numpy()
    feedback, body = ([1.06e6, -1e6], [1, 0]), ([1e-6, 0], [8.015, -16, 7.985])  # central differences, solved for y
    top, bottom = np.polymul(body[0], feedback[1]), np.polymul(body[1], feedback[1])
    shaking = np.random.default_rng(0).standard_normal(len(setpoint))
    errors = signal.lfilter(np.pad(top, (1, 0)), np.polyadd(bottom, np.polymul(body[0], feedback[0])), shaking)
    log = {"position": setpoint - errors, "setpoint": setpoint, "force": applied + signal.lfilter(*feedback, errors)}
    tuning = learn(log | {"ff": applied}, reference="setpoint", feedforward="ff" if logged else None, sample_time=1e-3)
    assert tuning.improves is False
    assert (
        np.abs(loaded(tuning.schedule)(path)[:, 0].numpy() - applied * logged).mean() <= 1e-3 * applied.std() * logged
    )


def test_terms_that_one_sine_cannot_excite_are_named(bench):
    path = as_reference(0.2 + 0.05 * np.cos(4 * np.arange(4000)[:, None] * 1e-3), 1e-3)
    tuning = learn(bench.log(path=path), reference="setpoint")
    assert set(tuning.left_out) == {"jerk", "snap"} and tuning.schedule.names == ("velocity", "acceleration")


def test_without_a_setpoint_the_inverse_model_is_still_given(plain):
    tuning = learn(plain)
    assert tuning.gains["acceleration"] == pytest.approx(8, rel=0.05)
    assert tuning.periods[0] == pytest.approx(0.016, 0.01)
    assert tuning.campaign is None and tuning.improves is None and "--reference" in tuning.warnings[0]


def test_two_axes(bench):
    plain = bench.log(hidden=lambda path: 7.2 * path.acceleration, path=bench.path(4.0))
    second = {name: values[: len(plain["time"])] for name, values in bench.log(path=bench.path(5.0, seed=3)).items()}
    both = plain | {f"{name}2": values for name, values in second.items()}
    tuning = learn(both, position="position,position2", force=["force", "force2"], reference="setpoint,setpoint2")
    assert tuning.gains["acceleration"] == pytest.approx([0.8, 8], abs=0.2)
    assert [periods[0] for periods in tuning.periods] == pytest.approx([0.016] * 2, rel=0.01)
    assert Campaign.create(None, tuning.campaign).basis.axes == tuning.schedule.variables == ("x1", "x2")


def test_a_log_in_one_direction_is_warned_of_in_every_export(tmp_path):
    time = np.arange(3000) * 1e-3
    position, speed = 0.1 * time + 0.01 * np.sin(7 * time), 0.1 + 0.07 * np.cos(7 * time)
    tuning = learn({"time": time, "position": position, "force": 12 * np.gradient(speed, time) + 30 * speed + 5})
    export(tuning, tmp_path / "axis.h")
    assert "moves one way only" in (tmp_path / "axis.h").read_text()


@pytest.mark.slow
def test_an_axis_may_stand_still_in_the_last_log(plain):
    moving = {name: values[:1500] for name, values in plain.items()}
    still = {name: np.full(1500, 0.1 * (name in ("setpoint", "position"))) for name in plain}
    logs = [moving | {f"{name}2": values for name, values in other.items()} for other in (moving, still)]
    logs[0] |= {name: values[1500:3000] for name, values in plain.items() if name != "time"}
    names = {"position": "position", "force": "force", "reference": "setpoint", "feedforward": "ff"}
    tuning = learn(logs, **{role: [name, f"{name}2"] for role, name in names.items()})
    assert tuning.predicted["with scheduling"][0] < tuning.error[0] / 5


def test_a_configuration_that_was_edited_is_kept(tmp_path):
    tables = {"sample_time": 1e-3, "controller": [{"kp": 1.0}, {"kp": 2.0}], "log": {"position": 'a"\\\x7fµ'}}
    path = write_campaign(tmp_path, tables)
    assert tomllib.loads(path.read_text(encoding="utf-8")) == tables | {"safety": {}}
    assert write_campaign(tmp_path, tables) == path
    path.write_text(edited := path.read_text(encoding="utf-8") + "force_limit = 5.0\n", encoding="utf-8")
    assert write_campaign(tmp_path, tables).name == "campaign.learned.toml"
    assert write_campaign(tmp_path, None) is None and path.read_text(encoding="utf-8") == edited


@pytest.mark.parametrize("options", [{"force_gain": 0}, {"sample_time": -1}, {"periods": "many"}, {"force": []}])
def test_bad_arguments(plain, options):
    with pytest.raises(InputError):
        learn(plain, **options)


def test_the_emps_benchmark(public_data, tmp_path):
    tuning = learn(public_data / "emps/DATA_EMPS.mat", position="qm", force="vir", reference="qg", force_gain=35.15065)
    for term, published, tolerance in [("velocity", 8761, 0.02), ("acceleration", 86.5, 0.05), ("coulomb", 20.4, 0.2)]:
        assert tuning.gains[term] == pytest.approx(published, rel=tolerance)
    assert "8,560 N·s/m" in advice(tuning)[0] and "velocity feedforward to 100%" in advice(tuning)[0]
    body = signal.cont2discrete(([1], [95.1089, 203.5034, 0]), 1e-3)
    law = 35.15065 * 243.45 * np.array([160.18 + 500, 0, -500])
    bottom = np.convolve(body[1], [1, 0, 0]) + np.convolve(body[0][0], law)
    ours = Campaign.create(None, tuning.campaign).model.process_sensitivity.simulate(np.ones((300, 1)))[:, 0].numpy()
    assert np.abs(ours - signal.lfilter(body[0][0], bottom, np.ones(300))).max() < 0.03 * ours.max()
    header = export(tuning, tmp_path / "ff.h")  # whose force is many times the logged one, and must not be clipped
    assert header.predicted_error[0] < 1.2 * tuning.predicted["with scheduling"]


def test_the_cogging_of_a_measured_motor(public_data):
    tuning = learn(public_data / "laas_cogging/speed_test.txt", position="Position", force="Iq")
    assert 2 * np.pi / tuning.periods[0] == pytest.approx(72, abs=0.1) and "friction" in tuning.left_out
    assert tuning.amplitudes[0] == pytest.approx(0.181, rel=0.2)
