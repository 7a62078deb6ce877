import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpsnap_torch import InputError
from gpsnap_torch.config import read_config
from gpsnap_torch.merit import Gauge
from gpsnap_torch.merit.units import Units
from gpsnap_torch.merit.wording import quantity, times

BARE = {"sample_time": 1e-3, "positions": {"q": [0.0, 1.0]}}
ALONG = dict.fromkeys(["distance", "velocity", "acceleration", "jerk", "snap"], 0.1) | {"along": "q"}


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (1.816e-5, "m", "18.2 µm"),
        (9.996e-7, "m", "1.00 µm"),
        (-0.25, "m", "-250 mm"),
        (4.5e-11, "m", "0.0450 nm"),
        (-0.0, "m", "0 m"),
        (1234.5, "m", "1,230 m"),
        (2e-6, "rad", "2.00 µrad"),
        (0.0125, "s", "12.5 ms"),
        (1250, "Hz", "1.25 kHz"),
        (2.855e-5, "kg·s²", "2.85e-05 kg·s²"),
        (5, "", "5.00"),
    ],
)
def test_three_digits_and_a_prefix(value, unit, text):
    assert quantity(value, unit) == text


@given(st.floats(1e-20, 1e12))
def test_the_text_reads_back_within_half_of_the_third_digit(value):
    digits, unit = quantity(value, "m").split()
    size = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "m": 1}[unit]
    assert float(digits.replace(",", "")) * size == pytest.approx(value, rel=5.001e-3, abs=0)


def test_ratios():
    assert [times(3_592_169.065), times(1.013), times(float("inf"))] == ["3,590,000×", "1.01×", "-"]


def test_a_force_in_the_logs_own_unit_is_not_called_a_mass():
    units = Units({"x": "rad"}, {}, {"x": "A"})
    assert [units.parameter(term) for term in ("acceleration", "snap", "coulomb")] == ["A·s²/rad", "A·s⁴/rad", "A"]


def test_units_follow_from_names():
    units = Units.guess(["y", "Rz", "controller"], ["loadPosition", "payload", "tilt_2", "temperature"])
    assert list(units.axes.values()) == ["m", "rad", "m"]
    assert units.place([0.65, 5, 0.002, 293]) == (
        "loadPosition = 650 mm, payload = 5.00 kg, tilt_2 = 2.00 mrad, temperature = 293"
    )
    entries = [("acceleration", 0, 0), ("jerk", 0, 1), ("snap", 1, 1), ("velocity", 1, 0), ("coulomb", 1, 1), ("own",)]
    assert [units.parameter(*entry) for entry in entries] == ["kg", "kg·m·s", "kg·m²·s²", "N·m·s/m", "N·m", ""]


@pytest.mark.parametrize(
    ("tables", "axis", "variable"),
    [
        ({}, "m", ""),
        ({"log": {"unit": "deg"}}, "rad", ""),
        ({"log": {"unit": "deg"}, "units": {"x": "m", "q": "K"}}, "m", "K"),
        ({"log": {"unit": "urad"}, "reference": ALONG}, "rad", "rad"),
        ({"log": {"unit": "mm"}, "units": {"q": "rad"}, "reference": ALONG}, "rad", "rad"),
        ({"reference": ALONG}, "m", "m"),
    ],
)
def test_what_the_configuration_says_of_units_comes_first(tables, axis, variable):
    assert Units.from_config(read_config(BARE | tables), ["x"]) == Units({"x": axis}, {"q": variable})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"units": {"x": "mm"}}, "an axis is in 'm' or 'rad'"),
        ({"units": {"Q": "m"}}, "did you mean 'q'"),
        ({"specification": {"settling_time": 0.1}}, "needs band"),
        ({"specification": {"moving_average": 1e-6}}, "need window"),
        ({"specification": {"settling_time": 0.1, "band": 1e-6}}, "longer reference.settle"),
    ],
)
def test_a_specification_that_cannot_be_checked_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Gauge.from_config(read_config(BARE | tables), ["x"], [[min(k, 50.0)] for k in range(100)])
