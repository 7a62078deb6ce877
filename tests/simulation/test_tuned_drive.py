import numpy as np
import pytest
import torch
from logged_moves import machine_of

from gpsnap_torch import InputError, plan_move
from gpsnap_torch.config import read_config
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.study import TunedDrive, random_drive
from gpsnap_torch.study.random_drives import KINDS

LIMITS = {"velocity": 0.5, "acceleration": 10.0, "jerk": 400.0, "snap": 4e4}
RIGID = {
    "sample_time": 1e-3,
    "positions": {"x": [0.1, 0.2]},
    "reference": {"along": "x", "distance": 0.02} | LIMITS,
    "controller": {"kp": 2e4, "ki": 1.5e5, "kd": 600.0, "derivative_cutoff": 50.0},
    "plant": {"mass": 10.0, "delay_samples": 1, "axis": {"viscous": 20.0}},
}


def test_the_job_has_its_moves_limits_and_rests():
    path, move = random_job(read_config(RIGID), [0], 5)
    moving = np.r_[0, move.velocity[:, 0].numpy() != 0]
    starts, stops = np.flatnonzero(np.diff(moving) > 0), np.flatnonzero(np.diff(moving) < 0)
    assert len(starts) == 14
    assert np.allclose(starts[1:] - stops[:-1], 2 * (50 + 25 + 10), atol=3)
    assert 0.1 <= path.position.min() < 0.12 and 0.18 < path.position.max() <= 0.2
    assert all(limit / 2 < getattr(move, name).abs().max() <= limit for name, limit in LIMITS.items())


def test_the_gains_of_a_delayed_mass_are_those_of_its_inverse():
    """The inverse of m s² + b s behind a delay τ starts with b s + (m + b τ) s² + m τ s³."""
    machine, move = machine_of(RIGID), plan_move(0.05, **LIMITS, sample_time=1e-3, origin=0.12)
    tuned = TunedDrive(RIGID, machine)
    expected = 20 * move.velocity + (10 + 20 * 1.5e-3) * move.acceleration + 10 * 1.5e-3 * move.jerk
    assert (tuned(move, move) - expected).abs().max() < 0.2  # of 100 N; the term in s⁴ alone is 0.5 N
    assert tuned.times_below(tuned) == pytest.approx(1, rel=1e-6)
    with pytest.raises(InputError, match="expected a force of shape"):
        tuned.times_below(lambda path, move: move.position[1:])


def test_no_gain_near_the_tuned_ones_does_better():
    axis = {"cogging": [{"amplitude": 3.0, "period": 0.03}], "cable_stiffness": 30.0}
    axis["friction"] = {"law": "maxwell_slip", "sliding": 5.0, "presliding": 2e-5}
    tables = RIGID | {"plant": RIGID["plant"] | {"axis": axis}, "positions": {"x": [0.1, 0.2], "payload": [0.0, 4.0]}}
    tables["plant"]["inertia"] = [{"mass": 1.0, "times": "payload"}]
    tuned = TunedDrive(tables, machine_of(tables))
    changes = {"velocity": 0.5, "acceleration": 0.03, "jerk": 1e-3}
    others = {
        f"{name} {sign}": lambda path, move, k=sign * size, name=name: tuned(path, move) + k * getattr(move, name)
        for name, size in changes.items()
        for sign in (1, -1)
    }
    scores = tuned.compare(others)
    assert scores.positions[:, 1].tolist() == [0, 2, 4]
    assert all(scores.norm(kind).norm() > scores.norm("tuned drive").norm() for kind in others)
    assert scores.times_below("datasheet", "tuned drive") > 3
    moves = tuned.by_move(scores)
    assert len(moves.positions) in (30, 33)
    assert torch.equal(moves.traces("datasheet")[-1][0][-50:], scores.errors["datasheet"][-1, -50:])


@pytest.mark.parametrize(("seed", "kind"), [(3, None), (10, None), (11, None), *((1, kind) for kind in KINDS[3:])])
def test_random_drives_track_their_job(seed, kind):
    tables = random_drive(seed, kind)
    machine = machine_of(tables)
    path, move = random_job(read_config(tables), machine.along, seed)
    log = machine.run(path.position[0], move.position[:3000], machine.datasheet(path, move)[:3000])
    assert (log.error.abs().amax(0)[:2].numpy() < 0.05 * np.ravel(tables["reference"]["distance"])[:2]).all()
    assert log.force.abs().max() < tables.get("safety", {}).get("force_limit", np.inf)


def test_backlash_and_the_law_change_nothing_else():
    plain, other = random_drive(4, backlash=False, law="lugre"), random_drive(4)
    for tables in (plain, other):
        for body in (tables["plant"]["axis"], tables["plant"]["axis"]["load"]):
            body["friction"] = body["friction"]["static"]
    assert 5e-6 <= other["plant"]["axis"]["load"].pop("backlash") <= 2e-5
    assert plain["plant"]["axis"]["load"].pop("backlash") == 0
    assert plain == other
