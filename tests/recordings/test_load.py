"""A load behind the motor: its simulation, its code, and finding it on a screw."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from gpsnap_torch import Campaign, InputError, SimulatedMachine, plan_move, run_campaign
from gpsnap_torch.motion.reference import stacked, unstacked
from gpsnap_torch.study import random_drive
from gpsnap_torch.terms.load import Load, Mechanics, beyond_rigid

OMEGA, DAMPER = math.tau * 40, 25.0
FREE = Mechanics(OMEGA**2, 0, DAMPER, 0, 1e-9, 1, 0, 0, 0, 0, 0, 0, 0, 1)
MOVE = plan_move(0.01, 0.1, 3, 400, 1e5, 2e-5, start=0.0, settle=0.05)
TIME, ACCELERATION = MOVE.time.numpy(), MOVE.acceleration[:, 0].numpy()


def pull(load, move=MOVE):
    return beyond_rigid(move, 0, (0, 1), [load])[0] + move.acceleration[:, 0]


def test_without_a_gap_it_is_a_mass_on_a_spring():
    expected = lsim(([DAMPER, OMEGA**2], [1, DAMPER, OMEGA**2]), ACCELERATION, TIME)[1]
    assert pull(FREE).numpy() == pytest.approx(expected, abs=0.01)


def test_the_blows_across_a_gap_are_those_of_a_dead_zone():
    def force(apart):
        return OMEGA**2 * (apart - np.clip(apart, -1e-5, 1e-5))

    def slope(t, state):
        return [state[1], np.interp(t, TIME, ACCELERATION) - force(state[0])]

    apart = solve_ivp(slope, TIME[[0, -1]], [0, 0], t_eval=TIME, rtol=1e-8, atol=1e-13, max_step=1e-3).y[0]
    assert pull(FREE._replace(gap=2e-5, damping=0)).numpy() == pytest.approx(force(apart), abs=0.03)


@pytest.mark.parametrize("step", [1e-4, 1e-3, 2e-2])
def test_it_comes_to_rest_at_any_sample_time(step):
    load = FREE._replace(stiffness=1e6, damping=100, gap=1e-5, friction=0.4, presliding=1e-9, grip=1e-4, extra=0.3)
    force = pull(load, plan_move(0.05, 0.1, 3, 100, 1e4, step, start=0.0, settle=3.0))
    assert force.abs().max() < 10 and force[-20:].std() < 1e-6


class Evaluated:
    """A `Code` that runs each statement at once."""

    def __init__(self, move, warm):
        self.move, self.warm, self.row, self.kept, self.count = move, warm, 0, {}, 0

    def __call__(self, function, *arguments):
        u, most = (eval(argument) for argument in arguments)
        return self.number(max(u, most) if function == "max" else min(max(u, -most), most))

    def number(self, value):
        return f"({float(value)!r})"

    def setpoint(self, name, axis):
        x = self.move.position[: self.row + 1, axis]
        return self.number(x[-1] - x[-2:][0] if name == "moved" else getattr(self.move, name)[self.row, axis])

    def frequency(self):
        return self.number(1 / self.move.sample_time)

    def warmth(self, axis):
        return self.number(self.warm)

    def let(self, name, value):
        return self.number(eval(value))

    def memory(self):
        self.count += 1
        return f"(0 * {self.count} + {self.kept.get(self.count, 0.0)!r})"

    def keep(self, memory, value):
        self.kept[int(memory.split()[2])] = eval(value)


@pytest.mark.parametrize("warm", [1.0, 0.8])
def test_its_code_gives_its_signals_all_along_the_travel_and_as_friction_changes(warm):
    term = Load(1e-6, (0.002, 0.008), (9e4, 0.2, 90, 2e-5, 0.4, 2e-6, 2e-3, 1, 0.1, 0.2, 0.1, 0.1, 0.2, 0.01))
    code, found = Evaluated(move := plan_move(0.01, 0.1, 3, 400, 1e5, 1e-3, start=0.0, settle=0.05), warm), []
    for code.row in range(len(move.position)):
        code.count = 0
        found.append(list(map(eval, term.code(code, 0))))
    changed = replace(term, mechanics=Mechanics(*term.mechanics)._replace(friction=0.4 * warm))
    assert np.transpose(found) == pytest.approx(changed.signals(move, 0).numpy(), abs=1e-6)


def test_its_gradient_is_refused():
    force = pull(FREE, unstacked(stacked(MOVE).requires_grad_(), MOVE.sample_time))
    with pytest.raises(InputError, match="no useful gradient"):
        force.sum().backward()


@pytest.mark.parametrize(("seed", "hidden"), [(15, True), (3004, False)], ids=["screw", "belt with a scale"])
def test_one_tour_finds_a_load_that_the_sensor_does_not_see(seed, hidden):
    config = random_drive(seed)
    config["learning"]["max_trials"] = 1
    campaign = Campaign.create(None, config)
    run_campaign(campaign, SimulatedMachine.from_config(config, campaign.model.controller))
    forces, true = campaign.schedule().drive.forces[0].only(Load), config["plant"]["axis"]["load"]
    assert len(forces.terms) == hidden
    for term in forces.terms:
        found, middle = Mechanics(*term.mechanics), sum(term.ends) / 2
        mass = forces.coefficients(torch.tensor([[middle]], dtype=torch.float64))[0, 0].item()
        assert found.stiffness == pytest.approx(
            true["stiffness"] / true["mass"] / (1 + true["softening"] * middle), 0.1
        )
        assert (found.gap, mass) == pytest.approx((true["backlash"], true["mass"]), rel=0.15)
        snap = campaign.schedule().constant_gains()[0]["snap"][0]
        assert snap == pytest.approx(-mass / found.stiffness, rel=0.3)
