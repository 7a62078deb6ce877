"""Logs with the layout and physics of measured ones, and measured ones, up to the runs that are learned from."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from gpsnap_torch import InputError
from gpsnap_torch.identification.excitation import unexcited
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.reading import Layout
from gpsnap_torch.logs import read_log

HARD = Path(__file__).parents[1] / "fixtures" / "hard_logs"
PLAIN = {"position": ["position"], "force": ["force"], "reference": [], "feedforward": []}


def take(*logs, **options):
    paths, notes = [HARD / f"{log}.csv.xz" if isinstance(log, str) else log for log in logs], []
    return take_in(paths, Layout(**PLAIN | options), notes), notes


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("cascade_plain", {"position": ["reference"], "reference": ["position"]}, "seem swapped"),
        ("cascade_plain", {"reference": ["reference"], "force_gain": [-1.0]}, "wrong sign"),
        ("pendulum_slow", {"unit": ["rad"], "force_gain": [-1.0]}, "wrong sign"),
        ("polled_sine", {"unit": ["rad"], "force_gain": [-1.0]}, "wrong sign"),
    ],
)
def test_real_swaps_and_signs_are_refused(name, options, cause):
    with pytest.raises(InputError, match=cause):
        take(name, **options)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("pendulum_slow", {"acceleration": 0.18, "gravity": 3.5, "coulomb": 0.18}),
        ("pendulum_swing", {"acceleration": 0.18, "gravity": 3.5, "coulomb": 0.18}),
        ("polled_sine", {"acceleration": 2e-4, "gravity": 0, "coulomb": 0.08}),
    ],
)
def test_gravity_and_noisy_stamps(gpsnap, name, truth):
    (closed,), _ = take(name, unit=["rad"])
    assert closed.run.rotary == [True] and "acceleration" not in unexcited([closed.run], 0)
    found = json.loads(gpsnap("identify", HARD / f"{name}.csv.xz", "--unit", "rad", "--json"))
    assert {key: found[key] for key in truth} == pytest.approx(truth, rel=0.1)


def test_a_force_without_a_unit_is_not_in_newtons(gpsnap):
    table = " ".join(gpsnap("identify", HARD / "belt_steps.csv.xz", "--count-size", 1e-5).split())
    assert "(mass) units s^2/m 12." in table and "kg" not in table
    assert "kg m^2" in gpsnap("identify", HARD / "belt_steps.csv.xz", "--counts-per-turn", 4000, "--force-gain", 1)


def test_an_array_without_a_name_is_called_by_its_file(gpsnap):
    assert "'four_dimensions.npy' holds an array of shape" in gpsnap(
        "inspect", HARD / "four_dimensions.npy", fails=True
    )


def test_an_option_without_effect_is_noted(bench, plain):
    assert "--decimal has no effect" in take(bench.save(plain), file={"decimal": ","})[1][0]


@pytest.mark.parametrize(
    ("key", "unit"), [("unit", "µm"), ("Units", np.bytes_("µm".encode("latin-1"))), ("units", [b"um"])]
)
def test_the_unit_of_an_hdf5_data_set(tmp_path, key, unit):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("error", data=[56.0, 0.0, -56.0]).attrs[key] = unit
    assert read_log(tmp_path / "log.h5")["error"].si()[0] == pytest.approx(56e-6)


def test_measured_logs_without_a_setpoint(public_data, gpsnap):
    found = json.loads(
        gpsnap("identify", public_data / "pendulum/ddp_measured.csv", "--force", "torque", "--unit", "rad", "--json")
    )
    assert 0.14 < found["acceleration"] < 0.2 and 3.1 < found["gravity"] < 3.7
    assert not take(public_data / "laas_cogging/acc_current.txt", position=["Position"], force=["Iq"], unit=["rad"])[1]
    (note,) = take(public_data / "laas_cogging/acc_current.txt", position=["Position"], force=["Iq"])[1]
    assert "has no unit, and is taken to be in m" in note
