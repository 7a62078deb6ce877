import control
import numpy as np
import pytest
import torch

from gpsnap_torch import InputError
from gpsnap_torch.plants import free_free_beam, lead_controller, paper_beam, pid_controller, tabulated_shapes
from gpsnap_torch.plants.beam import mode_shapes, wavenumbers


def test_published_wavenumbers():
    assert wavenumbers(3) == pytest.approx([4.730041, 7.853205, 10.995608], abs=1e-6)


def test_forty_mode_shapes_are_orthonormal():
    nodes, weights = np.polynomial.legendre.leggauss(300)
    shapes = mode_shapes(torch.tensor((nodes[:, None] + 1) / 2), wavenumbers(40)).numpy()
    assert np.allclose(shapes.T * weights / 2 @ shapes, np.eye(40), atol=1e-9)


def test_the_papers_beam_has_its_known_modes_and_compliance():
    hertz = np.sort(paper_beam()(0.25).poles().abs().numpy())[2::2] / (2 * np.pi)
    assert hertz == pytest.approx([21.2664, 114.9219], abs=1e-3)
    assert paper_beam().snap_limit(0.25).item() == pytest.approx(5.60e-5, rel=2e-3)


def test_a_textbook_beam_bends_as_statics_says():
    """Driven at both ends, it sags under its own inertia like a simply supported beam under an even load."""
    x, length, mass, stiffness = np.linspace(0, 1, 11), 0.5, 0.157, 2.1e11 * 0.04 * 0.001**3 / 12
    sag_from_mean = x - 2 * x**3 + x**4 - 1 / 5
    snap = free_free_beam(modes=40).snap_limit(x * length)[:, 0, 0]
    assert np.allclose(snap, mass**2 * length**3 / (24 * stiffness) * sag_from_mean, rtol=0, atol=1e-4 * snap.max())
    assert snap[0] < 0 < snap[5]


@pytest.mark.parametrize(("design", "margin"), [(lead_controller, 53), (pid_controller, 56)])
def test_controllers_cross_over_where_asked(design, margin):
    controller = control.ss(*(matrix.numpy() for matrix in design(25.0, 40.0).matrices))
    _, phase, _, crossover = control.margin(controller * control.tf([1], [25, 0, 0]))
    assert crossover == pytest.approx(2 * np.pi * 40, rel=1e-6)
    assert phase == pytest.approx(margin, abs=0.5)


def test_tabulated_shapes_interpolate_and_do_not_extrapolate():
    nodes, between = np.linspace(0, 2, 21), torch.linspace(0.2, 1.8, 30, dtype=torch.float64)[:, None]
    shapes = tabulated_shapes(nodes, np.sin(2 * nodes)[:, None, None])
    assert np.allclose(shapes(between)[:, 0], np.sin(2 * between.numpy()), atol=3e-4)
    with pytest.raises(InputError, match="outside"):
        shapes(between + 1)
