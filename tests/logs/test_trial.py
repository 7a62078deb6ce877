import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import LogLayout, read_trial

STEP = 1e-3


def move(distance=5e-4, widths=(500, 100, 40, 13), rest=(20, 30)):
    """A fourth-order move: a step through four moving averages."""
    speed = np.ones(1)
    for width in widths:
        speed = np.convolve(speed, np.ones(width) / width)
    return distance * np.cumsum(np.pad(speed, (rest[0] + 1, rest[1])))


PLAN = move()
N = len(PLAN)


def record(path=PLAN, before=137, after=90, offset=0.25, **changes):
    reference = np.pad(path, (before, after), mode="edge") + offset
    index = np.arange(len(reference))
    position = reference - 1e-6 * np.sin(index / 9)
    columns = {"time": 12.5 + index * STEP, "reference": reference, "position": position} | changes
    return {name: values for name, values in columns.items() if values is not None}


def expected(start=137):
    return 1e-6 * np.sin(np.arange(start, start + N) / 9)[:, None]


def without(columns, rows):
    return {name: np.delete(values, rows) for name, values in columns.items()}


def spoiled(name, rows):
    columns = record()
    columns[name][rows] = np.nan
    return columns


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trial") / "log.csv"

    def save_and_read(columns, plan=PLAN, axes=("x",), **keys):
        table = np.column_stack(list(columns.values()))
        np.savetxt(path, table, "%.15g", ",", header=",".join(columns), comments="", encoding="utf-8")
        return read_trial(path, LogLayout(**keys), plan.reshape(len(plan), -1), STEP, axes)

    return save_and_read


ROUNDINGS = {
    "exact": lambda x: x,
    "float32": lambda x: x.astype(np.float32).astype(float),
    "counts": lambda x: np.round(x / 5e-8) * 5e-8,
    "truncated": lambda x: np.floor(x / 1e-6) * 1e-6,
    "six digits": lambda x: np.array([float(f"{value:.6g}") for value in x]),
}


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(
    margins=st.tuples(st.integers(0, 900), st.integers(0, 900)),
    rest=st.tuples(st.integers(0, 200), st.integers(0, 200)),
    widths=st.tuples(st.integers(30, 400), st.integers(5, 90), st.integers(1, 30), st.integers(1, 12)),
    distance=st.sampled_from([5e-4, -7.3e-4, 0.1]),
    offset=st.floats(-0.5, 0.5),
    rounding=st.sampled_from(list(ROUNDINGS)),
    returns=st.booleans(),
)
def test_alignment_is_exact(read, margins, rest, widths, distance, offset, rounding, returns):
    plan = move(distance, widths, rest)
    columns = record(np.r_[plan, distance - plan] if returns else plan, *margins, offset)
    columns["reference"] = ROUNDINGS[rounding](columns["reference"])
    assert read(columns, plan).start == margins[0]


@pytest.mark.parametrize(
    "time",
    [
        None,
        1.7e9 + np.arange(N + 227) * STEP,
        (np.arange(N + 227) + np.random.default_rng(0).uniform(-0.3, 0.3, N + 227)) * STEP,
        np.round(np.arange(N + 227) * STEP / 8e-4) * 8e-4,
        np.floor(np.arange(N + 227) / 4) * 4 * STEP,
        np.arange(N + 227) * STEP * 1.0002,
    ],
    ids=["none", "epoch", "jitter", "rounded", "coarse", "drift"],
)
def test_imperfect_time_stamps_are_tolerated(read, time):
    trial = read(record(time=time))
    assert (trial.start, trial.force) == (137, None)
    assert_allclose(trial.error, expected(), atol=1e-14)


def test_faults_outside_the_trial_do_no_harm(read):
    assert read(spoiled("reference", [0, 50, -1])).start == 137
    assert_allclose(read(without(record(), range(40, 45))).error, expected(), atol=1e-14)


def test_named_channels_units_and_force(read):
    base = record()
    force = np.arange(N + 227.0)
    columns = {"k": force, "Set": base["reference"] * 1e9, "Act": base["position"] * 1e9, "u [V]": force}
    names = {"time": "k", "time_unit": "ms", "reference": "set", "position": "act", "force": "u"}
    for unit in ({"unit": "nm"}, {"unit": "counts", "count_size": 1e-9}, {"count_size": 1e-9}):
        trial = read(columns, **names, **unit, force_gain=-2)
        assert_allclose(trial.error, expected(), atol=1e-14)
        assert_array_equal(trial.force[:, 0], -2 * force[137 : 137 + N])
    with pytest.raises(InputError, match="set force_gain"):
        read(columns, **names, unit="nm")


def test_an_error_alone_is_taken_as_it_is(read):
    trial = read({"ERROR [µm]": expected()[:, 0] * 1e6})
    assert trial.start == 0
    assert_allclose(trial.error, expected())


def test_an_error_may_be_finer_than_the_channels_it_came_from(read):
    columns = record()
    columns["error"] = columns["reference"] - columns["position"]
    columns |= {name: columns[name].round(6) for name in ("reference", "position")}
    assert_allclose(read(columns).error, expected(), atol=1e-14)


def test_several_axes_with_one_at_rest(read):
    plan, axes = np.c_[0 * PLAN, PLAN, -3 * PLAN], ("x", "y", "yaw")
    columns = {
        f"{role}_{axis}": values
        for axis, column in zip(axes, plan.T, strict=True)
        for role, values in record(column, time=None).items()
    }
    assert_allclose(read(columns, plan, axes).error, np.tile(expected(), 3), atol=1e-14)
    with pytest.raises(InputError, match=r"axis 'x' moves by 0\.0005 but should rest"):
        read(columns | {"reference_x": columns["reference_y"] + 1}, plan, axes)
    with pytest.raises(InputError, match="one entry for each axis"):
        read(columns, plan, axes, error="position_x")
    del columns["position_y"]
    with pytest.raises(InputError, match="no 'position_y'"):
        read(columns, plan, axes)


LAG = record()["reference"] - record()["position"]
REFUSALS = {
    "rate": (without(record(), slice(1, None, 2)), "every 2 ms but the campaign every 1 ms; record at the servo rate"),
    "rate without time": (without(record(time=None), slice(1, None, 2)), r"0\.5\d* times as many.*servo rate"),
    "time in ms": (record(time=np.arange(N + 227.0)), 'set time_unit = "ms"'),
    "gap": (without(record(), [400, 401]), "2 samples were lost after sample 399"),
    "gap at rest": (without(record(), [137 + N - 10]), "1 sample was lost"),
    "many gaps": (without(record(), slice(5, None, 20)), "1 sample was lost"),
    "gap without time": (without(record(time=None), [400]), "1 sample was lost.*sample 400"),
    "gaps without time": (without(record(time=None), [300, 301, 302, 550]), "4 samples were lost"),
    "gap without reference": (without({"time": np.arange(N) * STEP, "error": PLAN}, [9]), "lost after sample 8"),
    "repeated row": ({k: np.insert(v, 400, v[400]) for k, v in record().items()}, "stands still"),
    "repeated without time": ({k: np.insert(v, 400, v[400]) for k, v in record(time=None).items()}, "was repeated"),
    "nan position": (spoiled("position", 300), "'position' is empty.* sample 300"),
    "nan reference": (spoiled("reference", slice(200, 300)), "'reference' is empty.* sample 200"),
    "nan time": (spoiled("time", 300), "time of sample 300"),
    "short": (without(record(), slice(500, None)), f"too short: it lacks the last {137 + N - 500} "),
    "short of rest": (without(record(after=0), [-1]), "too short: it lacks the last 1 "),
    "late": (without(record(), slice(0, 300)), "starts late: it lacks the first 163 "),
    "late in rest": (without(record(), slice(0, 140)), "starts late: it lacks the first 3 "),
    "twice": (record(np.r_[PLAN, PLAN[::-1], PLAN]), "more than once, from sample 137 and from"),
    "early return": (record(np.r_[PLAN[:-25], 5e-4 - PLAN[20:]]), "moves again"),
    "distance": (record(1.001 * PLAN), r"another distance.*0\.0005005 instead of 0\.0005"),
    "longer": (record(move(6e-4, (600, 100, 40, 13))), "another distance"),
    "direction": (record(-PLAN), "opposite direction"),
    "unit factor": (record(1000 * PLAN), "1000 times as far as planned, which looks like a unit factor"),
    "slower": (record(move(widths=(1000, 100, 40, 13))), "other timing: it takes 2 times"),
    "other jerk": (record(move(widths=(500, 100, 50, 13))), "other timing"),
    "at rest": (record(0 * PLAN), "never moves"),
    "no reference": ({"error": LAG}, "too long.*no moving reference"),
    "no error": (record(position=None), "no channel named 'error'"),
    "two errors": ({"error": PLAN, "error_x": PLAN}, "ambiguous"),
    "sign": (record(error=-LAG), "contradicts.*opposite sign"),
    "error unit": (record(error=1e3 * LAG), "contradicts.*1e.03 times"),
    "error values": (record(error=LAG + 1e-6), "contradicts.*differs by"),
    "origin": (record(position=record()["position"] - 0.25), "same origin"),
    "half stated": ({"reference [mm]": PLAN * 1e3, "position": PLAN * 1e3}, "'position' has no unit"),
    "counts": ({"error [counts]": PLAN}, "set count_size"),
    "volts": ({"error [V]": PLAN}, "is in 'V'"),
}


@pytest.mark.parametrize(("columns", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusals_name_file_and_cause(read, columns, message):
    with pytest.raises(InputError, match=r"log\.csv: .*" + message):
        read(columns)


@pytest.mark.parametrize("cruise", [500, 1537, 3000])
def test_a_coarse_reference_is_aligned_exactly_or_refused(read, cruise):
    plan, outcomes = move(widths=(cruise, 100, 40, 13)), set()
    for step in np.geomspace(2e-6, 4.5e-5, 25):
        columns = record(plan)
        columns["reference"] = np.round(columns["reference"] / step) * step
        try:
            outcomes.add(read(columns, plan).start)
        except InputError as error:
            outcomes.add(str(error).rsplit("; ")[-1])
    assert outcomes == {137, "log it with more digits."}


def test_settings_that_contradict_the_file(read):
    with pytest.raises(InputError, match="conflicts with the unit 'um'"):
        read({"error [mm]": PLAN}, unit="um")
    with pytest.raises(InputError, match="used for two signals"):
        read(record(), position="reference")


def test_channels_must_be_sampled_together(tmp_path):
    np.savez(tmp_path / "log.npz", reference=PLAN, position=PLAN[::2])
    with pytest.raises(InputError, match="not sampled at the same moments"):
        read_trial(tmp_path / "log.npz", LogLayout(), PLAN[:, None], STEP, ["x"])


def tour(seed, sizes):
    """About 10 s at 4 kHz: for each axis, 25 moves of about its size, out and back, with rests."""
    random, columns = np.random.default_rng(seed), []
    for size in sizes:
        path = [np.zeros(300)]
        for direction in [1] * 13 + [-1] * 12:
            widths, rest = (random.integers(600, 1200), 160, 60, 30), (0, random.integers(200, 500))
            path.append(path[-1][-1] + move(direction * size * random.uniform(0.3, 1.5), widths, rest))
        columns.append(np.concatenate(path))
    count = max(map(len, columns))
    return np.column_stack([np.pad(column, (0, count - len(column)), mode="edge") for column in columns])


@pytest.mark.parametrize("sizes", [[0.03], [0.03, 0.01, 2e-4]], ids=["one axis", "three"])
def test_tours(tmp_path, sizes):
    plan, axes = tour(0, sizes), "xyz"[: len(sizes)]

    def read(path, offset=0.0):
        reference = np.round((path + 0.05) / 5e-8) * 5e-8
        lag = offset + 1e-6 * np.sin(np.arange(len(path)) / 9)
        columns = {f"reference_{axis}": column for axis, column in zip(axes, reference.T, strict=True)}
        columns |= {f"position_{axis}": column - lag for axis, column in zip(axes, reference.T, strict=True)}
        np.savez(tmp_path / "tour.npz", time=np.arange(len(path)) / 4000, **columns)
        return read_trial(tmp_path / "tour.npz", LogLayout(), plan, 1 / 4000, axes)

    approach = np.outer(move(0.1) - 0.1, sizes) / 0.03
    whole = np.r_[approach, plan, np.tile(plan[-1], (500, 1))]
    trial = read(whole)
    assert trial.start == len(approach)
    assert_allclose(trial.error[:, -1], 1e-6 * np.sin((len(approach) + np.arange(len(plan))) / 9), atol=1e-14)

    middle = 20_000 + int(np.argmax(np.diff(whole[20_000:, 0], 2) > 1e-9)) + 300
    stopped = np.r_[whole[:middle], np.tile(whole[middle], (len(plan), 1))]
    for path, message in [
        (whole[: len(approach) + len(plan) - 40], "too short: it lacks the last 40 "),
        (whole[:9000], f"too short: it lacks the last {len(approach) + len(plan) - 9000} "),
        (plan[:200], "too short, 200 of"),
        (plan[:340], "too short"),
        (plan[5000:], "starts late: it lacks the first 5000 "),
        (stopped, r"cut short: the reference stops at sample \d+, in move 1\d of 25"),
        (np.r_[stopped[: middle + 500], whole[middle:]], "leaves the planned tour.*paused"),
        (tour(1, sizes), "another tour"),
        (-whole, "opposite direction"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path)
    with pytest.raises(InputError, match="same origin"):
        read(whole, offset=0.05)
