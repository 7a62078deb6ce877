import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsnap_torch import InputError
from gpsnap_torch.identification.reading import Layout, read_runs
from gpsnap_torch.identification.rounding import without_rounding
from gpsnap_torch.identification.sampling import even_stretches

SWAY = {"time": (_TIME := np.arange(1000) * 1e-3), "position": np.sin(7 * _TIME), "force": np.cos(40 * _TIME)}


def waves(time):
    return np.column_stack([np.sin(7 * time) + time, np.cos(40 * time)])


def read(path, **options):
    return read_runs(path, Layout(**{"position": ["position"], "force": ["force"]} | options), [])


@settings(max_examples=24)
@given(st.sampled_from(["late stamps", "lost rows", "uneven", "repeats"]), st.integers(0, 1000))
def test_the_motion_is_put_on_an_even_grid(kind, seed):
    rng, time = np.random.default_rng(seed), np.arange(2000) * 1e-3
    stamps = taken = time
    if kind == "late stamps":
        stamps = time + rng.uniform(0, rng.uniform(0.1, 0.9) * 1e-3, len(time))
    elif kind == "lost rows":
        stamps = taken = time[rng.random(len(time)) > rng.uniform(0, 0.1)]
    elif kind == "uneven":
        stamps = taken = np.cumsum(rng.uniform(0.6e-3, 1.4e-3, len(time)))
    else:
        taken = (time / (ratio := rng.choice([1.25, 2, 2.5, 4])) * 1e3 + 1e-9).astype(int) * ratio * 1e-3
    ((step, values, *_),) = even_stretches(stamps, np.column_stack([waves(taken), taken]), [0], [])
    assert np.allclose(np.diff(values[:, 2]), step, rtol=2e-3, atol=0)
    assert np.allclose(values[:, :2], waves(values[:, 2]), rtol=0, atol=1e-5)


def test_a_long_gap_or_a_second_start_parts_the_log():
    time = np.concatenate([np.arange(500), np.arange(900, 1500), np.arange(300)]) * 1e-3
    assert [len(part.known) for part in even_stretches(time, waves(time), [0], [])] == [500, 600, 300]


def test_units_gains_and_several_axes(write):
    time = np.arange(300) * 1e-3
    rows = "".join(f"{1e3 * t:g},{a},{b},{a},{b}\n" for t, (a, b) in zip(time, waves(time), strict=True))
    path = write("t [ms],x [mm],phi [deg],i [A],torque [mNm]\n" + rows)
    (run,) = read(path, position=["x,phi"], force=["i", "torque"])
    assert run.position == pytest.approx(waves(time) * [1e-3, np.pi / 180]) and run.rotary == [False, True]
    assert run.force == pytest.approx(waves(time) * [1, 1e-3]) and run.force_unit == ["A", None]
    assert read(path, position=["x"], force=["i"], force_gain=[-3.0])[0].force == pytest.approx(-3 * waves(time)[:, :1])
    with pytest.raises(InputError, match="2 for --position, 1 for --force"):
        read(path, position=["x,phi"], force=["i"])


def test_an_angle_that_wraps(bench):
    time = np.arange(3000) * 1e-3
    angle = 9 * time + np.sin(3 * time)
    wrapped = {"position": angle % (2 * np.pi), "setpoint": (angle + 0.05 + np.pi) % (2 * np.pi) - np.pi}
    (run,) = read(bench.save({"time": time, "force": np.cos(time)} | wrapped), reference=["setpoint"])
    assert run.position[:, 0] == pytest.approx(angle) and run.error == pytest.approx(0.05) and run.rotary == [True]


def test_rounding_is_taken_off_a_setpoint(bench):
    exact = bench.path().position[:, 0].numpy()
    assert np.array_equal(without_rounding(exact), exact)
    before, after = (np.diff(rough - exact, 2).std() for rough in (exact.round(6), without_rounding(exact.round(6))))
    assert after < before / 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"position": ["setpoint"], "reference": ["position"]}, "seem swapped.*--position and --reference"),
        ({"position": ["force"], "force": ["position"]}, "seem swapped.*--position and --force"),
        ({"position": ["force"], "force": ["position"], "reference": []}, "seem swapped.*--position and --force"),
        ({"force": ["ff"], "feedforward": ["force"]}, "seem swapped.*--force and --feedforward"),
        ({"force_gain": [-1.0]}, "wrong sign"),
        ({"force_gain": [-1.0], "reference": []}, "wrong sign"),
        ({"reference": ["position"]}, "named for two signals"),
        ({"sample_time": 0.01}, "does not suit a servo"),
    ],
)
def test_channels_that_are_named_wrongly(bench, plain, options, cause):
    with pytest.raises(InputError, match=cause):
        bench.take(plain, **options)


@pytest.mark.parametrize("reference", [["setpoint"], []])
def test_logs_without_motion_or_with_a_saturated_force(bench, plain, reference):
    noise = np.random.default_rng(0).standard_normal(len(plain["time"]))
    with pytest.raises(InputError, match="no motion"):
        bench.take(plain | {"setpoint": 0 * noise, "position": 1e-8 * noise, "force": noise}, reference=reference)
    with pytest.raises(InputError, match="saturated at 18 "):
        bench.take(bench.log(limit=18.0), reference=reference)


@pytest.mark.parametrize(
    ("options", "size", "rotary"),
    [
        ({"counts_per_turn": [4000]}, np.pi / 2000, True),
        ({"count_size": [7.66990394e-4]}, 7.66990394e-4, True),
        ({"count_size": [1e-3], "unit": ["rad"]}, 1e-3, True),
        ({"count_size": [7.66990394e-4], "unit": ["m"]}, 7.66990394e-4, False),
        ({"count_size": [5e-9]}, 5e-9, False),
    ],
)
def test_counts_can_be_angles(options, size, rotary):
    (run,) = read(SWAY, **options)
    assert run.position[:, 0] == pytest.approx(size * SWAY["position"])
    assert run.rotary == [rotary] and run.force_unit == ["units"]


@pytest.mark.parametrize(
    "options",
    [
        {"count_size": [1e-3], "unit": ["mm"]},
        {"counts_per_turn": [4000], "unit": ["m"]},
        {"counts_per_turn": [4000], "count_size": [1e-3]},
    ],
)
def test_options_that_contradict_each_other(options):
    with pytest.raises(InputError, match="leave one out"):
        read(SWAY, **options)


def test_variables_are_carried_in_si_however_slowly_they_were_logged(write):
    slow = [f"{20 + t:g}" if k % 100 == 0 else "" for k, t in enumerate(SWAY["time"])]
    rows = (f"{t:g},{x},{f},{30 * t},{heat}\n" for t, x, f, heat in zip(*SWAY.values(), slow, strict=True))
    (run,) = read(write("time,position,force,y [mm],heat [K]\n" + "".join(rows)), variables=["y", "heat"])
    assert (run.variable_names, run.variable_units) == (["y", "heat"], ["m", "K"])
    assert run.variables[:900] == pytest.approx(np.column_stack([0.03 * SWAY["time"], 20 + SWAY["time"]])[:900])
    assert run.at_rate(5e-4).variables[:1800:2] == pytest.approx(run.variables[:900])


def test_homing_parts_the_log_and_a_wrap_of_any_size_does_not():
    time = np.arange(2000) * 1e-3
    homed = np.tile(np.sin(np.pi / 2 * (time[:1000] / 0.8).clip(max=1)) ** 2 * 6.2, 2)
    parts = read({"time": time, "position": homed, "force": np.cos(time)})
    assert [part.position.max() for part in parts] == pytest.approx([6.2, 6.2])
    (run,) = read({"time": time, "position": 5 * time % 6.2, "force": np.cos(time)})
    assert run.position[:, 0] == pytest.approx(5 * time)


@pytest.mark.parametrize(("factor", "cause"), [(-1, "opposite signs"), (1000, "1,000 times as far")])
def test_a_position_that_does_not_match_its_setpoint(bench, plain, factor, cause):
    with pytest.raises(InputError, match=cause):
        bench.take(plain | {"position": factor * plain["position"]})


@settings(max_examples=12)
@given(st.integers(0, 1000))
def test_lost_rows_are_counted_among_late_stamps(seed):
    rng, time = np.random.default_rng(seed), np.arange(4000) * 1e-3
    lost = [first + k for first in range(300, 3900, 700) for k in range(rng.integers(1, 6))]
    stamps, rows = (np.delete(x, lost, 0) for x in (time + rng.uniform(-3e-4, 3e-4, len(time)), waves(time)))
    (stretch,) = even_stretches(stamps, rows, [0], [])
    assert stretch.values == pytest.approx(waves(time), abs=1e-3)
