"""Code that takes a bare setpoint: it smooths, fails safe, and follows friction."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from compiled_follower import CompiledFollower
from scipy.signal import lfilter

from gpsnap_torch import Basis, InputError, Schedule, plan_move
from gpsnap_torch.io import export
from gpsnap_torch.io.exports.follower.state import lengths_of
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion.reference import stacked
from gpsnap_torch.schedule.forecast import Forecast

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
STRICT = "-O1 -Wall -Wextra -Werror -std=c99 -pedantic -Wconversion -Wshadow -Wdouble-promotion -nostdinc"
STEP, MASS, DRAG, COULOMB, FADE = 1e-3, 10.0, 20.0, 8.0, 200


def plain_axis(snap=2e-5, **forecast):
    values, move = [[DRAG, MASS, snap, COULOMB, 30.0]] * 3, plan_move(0.2, 0.5, 5, 200, 2e4, STEP)
    basis = Basis(["velocity", "acceleration", "snap", "coulomb", "offset"])
    schedule = Schedule.fit([0.0, 0.5, 1.0], values, basis=basis, reference=move)
    schedule._setup = replace(schedule._setup, forecast=Forecast(Units({"x": "m"}, {"rho": "m"}), **forecast))
    return schedule


def trapezoids(count):
    """To and fro, `(samples, 1)`, 0.7 s for each move."""
    speeds = np.resize([0.5, -0.3, 0.3, -0.5], count)[:, None] * (np.abs(np.arange(700) - 450) < 150)
    return STEP * lfilter(np.ones(100) / 100, [1, -1], speeds.ravel()).round(9)[:, None]


def built(folder, schedule, **options):
    result = export(schedule, folder / "ff.h", follow=True, **options)
    return CompiledFollower(folder / "ff.h", STRICT), result


@pytest.fixture(scope="module")
def adapting(tmp_path_factory):
    return built(tmp_path_factory.mktemp("adapting"), plain_axis(), adapt=True, force_limit=200.0, delay=20)


def test_the_command_is_four_moving_averages_and_the_force_is_pythons(two_axes, tmp_path):
    schedule, move = two_axes
    code, result = built(tmp_path, schedule, delay=15, tolerance=1e-4)
    x = np.pad(move.position.numpy(), [(FADE, 40), (0, 0)], "edge").round(6)
    setpoint, expected = x + np.array([1000.02, -3.0]), lfilter([0, 0, 1], 1, x, axis=0)
    for length in lengths_of(15):
        expected = lfilter(np.ones(length) / length, 1, expected, axis=0)
    (command, force), smooth = code.reset(setpoint[0])(setpoint), result.follower(setpoint)
    assert np.allclose(command - setpoint[0], expected, rtol=0, atol=1e-12)
    assert np.array_equal(command, smooth.position)
    assert np.array_equal(command[-1], setpoint[-1])
    path = schedule.drive.path(torch.tensor([1000.02, 2.5], dtype=torch.float64), smooth)
    assert np.allclose(force[FADE:], schedule.feedforward_along(path, smooth)[FADE:], rtol=0, atol=2e-3)


@pytest.mark.parametrize("delay", [2, 3, 17, 64])
def test_the_derivatives_are_those_of_the_command_and_the_delay_is_as_stated(tmp_path, delay):
    follower = replace(export(plain_axis(), tmp_path / "ff.h", follow=True, delay=delay).follower, jump=[np.inf])
    time = np.arange(300) * STEP
    assert f"#define GPSNAP_DELAY {delay} " in (tmp_path / "ff.h").read_text()
    assert follower(0.1 * time).position[-1].item() == pytest.approx(0.1 * time[-1 - delay], rel=1e-12)
    signals = stacked(follower(time**4)).numpy()[:, 2 * delay + 2 :, 0]
    fitted = np.polynomial.Polynomial.fit(time[2 * delay + 2 :], signals[0], 4)
    assert all(np.allclose(signals[n], fitted.deriv(n)(time[2 * delay + 2 :]), 1e-5, 1e-7) for n in range(5))


def test_the_command_ends_on_target_to_the_last_bit_after_a_long_run_far_from_the_origin(adapting):
    speed = lfilter([1e-7], [1, -0.9999], np.random.default_rng(0).standard_normal(1_000_000))
    setpoint = np.pad(3e7 + speed.cumsum(), (0, 41), "edge")[:, None]
    command, force = adapting[0].reset(setpoint[0])(setpoint)
    assert command[-1] == setpoint[-1]
    assert force[-1] == pytest.approx(30)


def test_coarser_counts_get_more_smoothing_and_no_higher_peak(tmp_path):
    delays, x = [], trapezoids(2)
    for step in (1e-6, 3e-3):
        (folder := tmp_path / str(step)).mkdir()
        code, result = built(folder, plain_axis(), count_size=step)
        delays.append(result.follower.delay)
        assert abs(code.reset([0])(np.round(x / step))[1]).max() < 1.05 * (5 * MASS + 0.5 * DRAG + COULOMB + 30)
    assert delays[0] < delays[1] == 64


def test_a_slow_mode_gets_at_most_64_samples_and_a_warning_that_names_enough(tmp_path):
    schedule, x = plain_axis(snap=-3e-3), trapezoids(2)
    result = export(schedule, tmp_path / "ff.h", follow=True)
    needed = int(re.search(r"--delay (\d+)", result.warnings[0])[1])
    assert result.follower.delay == 64 < needed
    advised = export(schedule, tmp_path / "ff.h", follow=True, delay=needed)
    assert not advised.warnings
    move = advised.follower(np.pad(x, [(0, 2 * needed), (0, 0)], "edge"))
    assert abs(MASS * move.acceleration - 3e-3 * move.snap).max() < 1.01 * 5 * MASS


def test_starting_disabling_and_jumping_give_no_kick(adapting):
    code, still = adapting[0].reset([0.3]), np.full((FADE + 10, 1), 0.3)
    forces = [np.zeros((1, 1)), code(still)[1]]
    command, force = code(still + 0.085)
    assert (command == still + 0.085).all()
    forces.append(force)
    for enable in (0, 1):
        code["enable"] = enable
        forces.append(code(still + 0.085)[1])
        assert forces[-1][-1] == pytest.approx(30 * enable)
    assert abs(np.diff(np.vstack(forces), axis=0)).max() < 0.25
    ramp = 0.385 + 1e-4 * np.arange(2 * FADE + 100)[:, None]
    moving = code(ramp[:100])[0]
    code["enable"] = 0
    command, force = code(ramp[100:])
    assert abs(np.diff(np.vstack([moving[50:], command]), 2, axis=0)).max() < 0.5 * STEP**2
    assert (command[-1], force[-1]) == (ramp[-1], 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e200])
def test_bad_input_gives_no_force_and_sets_the_flag(adapting, bad):
    code, x = adapting[0], trapezoids(2)
    for signal in range(2):
        good, inputs = code.reset([0])(x, 0 * x), [x.copy(), 0 * x]
        assert not code["fault"]
        inputs[signal][450] = bad
        command, force = code.reset([0])(*inputs)
        assert (force[450], code["fault"]) == (0, 1)
        assert abs(force[451]) < 0.1
        assert abs(command - good[0]).max() < 5e-5
        assert np.allclose(force[700:], good[1][700:], atol=1e-6)


def driven(code, follower, x, friction=1.0, drag=1.0, mass=1.0, load=0.0, most=np.inf):
    """The factors, after a perfect loop has given the force that the machine needs."""
    _, v, a, _, s = stacked(follower(x)).numpy()
    noise = np.random.default_rng(0).standard_normal(x.shape)
    output = mass * MASS * a + 2e-5 * s + drag * DRAG * v + friction * COULOMB * np.sign(v) + 30 + load + noise
    code(x, np.roll(output.clip(-most, most), 1, 0))
    return code["friction"], code["drag"]


def test_the_factors_find_friction_and_drag_whatever_the_mass_and_the_load(adapting):
    (code, result), x = adapting, trapezoids(12)
    friction, drag = driven(code.reset([0]), result.follower, x, 1.2, 0.85, mass=1.1, load=-12.0)
    assert (friction, drag) == pytest.approx((1.2, 0.85), abs=0.05)
    assert friction * COULOMB + 0.4 * drag * DRAG == pytest.approx(1.2 * COULOMB + 0.4 * 0.85 * DRAG, rel=0.01)


def test_a_payload_that_is_added_does_not_stop_the_factors(adapting):
    (code, result), x = adapting, trapezoids(8)
    driven(code.reset([0]), result.follower, x)
    assert driven(code, result.follower, x, 0.8, 0.8, load=40.0) == pytest.approx((0.8, 0.8), abs=0.01)


def test_the_factors_hold_still_when_they_should(adapting):
    (code, result), x = adapting, trapezoids(12)
    way, time = np.sign(np.gradient(x, axis=0)), np.arange(len(x))[:, None]
    late = time > 2800
    for options in [
        {"load": 3 * COULOMB * way},  # a cut in both directions
        {"load": 0.8 * COULOMB * (way > 0) * late},  # a light one in one direction
        {"load": 150.0 * (abs(time - 4000) < 30)},  # a crash
        {"most": 5.0},  # saturation
    ]:
        assert driven(code.reset([0]), result.follower, x, **options) == pytest.approx((1, 1), abs=0.02)
    assert driven(code.reset([0]), result.follower, 0 * x, load=5.0 * np.sin(time)) == (1, 1)
    code.reset([0])["freeze"] = 1
    assert driven(code, result.follower, x, 1.2) == (1, 1)


def test_the_drives_own_feedforward_is_not_taken_for_more_friction(tmp_path):
    own = {"velocity": DRAG, "coulomb": COULOMB / 2, "jerk": -0.05}
    (code, result), x = built(tmp_path, plain_axis(own_gains=[own]), adapt=True), trapezoids(12)
    found = driven(
        code.reset([0]), result.follower, x, 1.5 * 0.9, 2 * 0.9, load=-0.05 * result.follower(x).jerk.numpy()
    )
    assert found == pytest.approx((0.9, 0.9), abs=0.01)


ANY_INPUT = r"""
#include <math.h>
#include <stdlib.h>
#include "ff.h"
static double any(double usual) {
    static const double odd[] = { NAN, INFINITY, -INFINITY, 1e308, -1e308, 9e29, -9e29, 1e15, 1e-320, 0.0 };
    const int kind = rand() % 400;
    return kind < 2 ? odd[rand() % 10] : kind < 4 ? (rand() % 3 - 1) * pow(10, rand() % 70 - 35) : usual;
}
static void check(double force, int k) {
    static const double most[] = GPSNAP_FORCE_LIMIT;
    if (!(fabs(force) <= most[k] && most[k] <= 0.1 + 70 * k)) abort();
}
int main(void) {
    gpsnap_follower follower;
    gpsnap_state state;
    long faults = 0;
    for (long t = 0; t < 60000; ++t) {
        const double usual = 1000.05 + 0.04 * sin(t * 0.01);
        double x[2], applied[2], command[2], force[2];
        REAL f[2], g[2];
        gpsnap_setpoint r;
        gpsnap_path path;
        for (int k = 0; k < 2; ++k) {
            const int calm = t / 5000 % 2;
            x[k] = calm ? usual : any(usual), applied[k] = calm ? 0.05 * cos(t * 0.01) : any(0.01);
            r.velocity[k] = any(1), r.acceleration[k] = any(1), r.jerk[k] = any(1), r.snap[k] = any(1);
            path.position[k] = any(1), path.velocity[k] = any(1), path.acceleration[k] = any(1);
        }
        if (t % 20000 == 0) gpsnap_follow_reset(&follower, x);
        if (t % 500 == 0) gpsnap_reset(&state, any(1e-3));
        if (t / 5000 % 2 == 0) follower.path = path;
        gpsnap_follow(&follower, x, t % 7777 ? applied : 0, command, force);
        gpsnap_step(&state, x, &r, &path, f);
        gpsnap_feedforward(path.position, &r, g);
        for (int k = 0; k < 2; ++k) {
            check(force[k], k), check(f[k], k), check(g[k], k);
            if (!isfinite(command[k]) || !(fabs(follower.friction[k] - 1) < 0.5001)) abort();
            if (!isfinite(r.jerk[k]) && (f[0] || f[1] || g[0] || g[1] || !state.fault)) abort();
        }
        faults += state.fault, state.fault = 0;
    }
    return faults < 1000 || faults > 20000;
}
"""


@pytest.mark.parametrize("real", ["double", "float"])
def test_under_any_input_the_force_is_finite_and_within_the_limit(two_axes, tmp_path, real):
    export(two_axes[0], tmp_path / "ff.h", adapt=True, delay=6, force_limit=[0.1, 70.1], single=real == "float")
    (tmp_path / "any.c").write_text(ANY_INPUT.replace("REAL", real))
    flags = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all any.c -lm -o any"
    subprocess.run(["gcc", *flags.split()], cwd=tmp_path, check=True)
    done = subprocess.run(["./any"], cwd=tmp_path, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_limit_is_given_or_follows_from_the_logs(tmp_path):
    for forecast, options, limit, words in [
        ({}, {}, None, "no limit"),
        ({"peak_force": [90.0]}, {"force_gain": -40.0}, [4.5], "twice the most that the drive or this force reaches"),
        ({"peak_force": [90.0]}, {"force_gain": -40.0, "force_limit": 3}, [3.0], "limited to 3 units"),
    ]:
        result = export(plain_axis(**forecast), tmp_path / "ff.st", **options)
        assert result.force_limit == limit
        assert words in " ".join(result.notes)


def test_requests_that_cannot_be_met(tmp_path):
    schedule, header = plain_axis(), tmp_path / "ff.h"
    bare = Schedule.fit([0.0, 1.0], [[1.0, 1e-6]] * 2, basis=Basis(), reference=schedule.drive.reference)
    for request, message in [
        (lambda: export(schedule, header, setpoint_step=1e-6), "add --follow"),
        (lambda: export(schedule, header, follow=True, delay=1), "from 2 to 512"),
        (lambda: export(schedule, header, follow=True, setpoint_step=-1.0), "positive"),
        (lambda: export(schedule, header, force_limit=float("nan")), "finite"),
        (lambda: export(schedule, tmp_path / "t.csv", follow=True), "--follow is for a header"),
        (lambda: export(bare, header, adapt=True), "has neither"),
        (lambda: export(Schedule.fit([0.0, 1.0], [[1.0, 1]] * 2, basis=Basis()), header, follow=True), "sample time"),
    ]:
        with pytest.raises(InputError, match=message):
            request()
    assert not header.exists()
