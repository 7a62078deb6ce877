import math

import pytest
from pydantic import ValidationError

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import LogLayout, read_log


@pytest.fixture
def log(write):
    return read_log(write("Error [µm],run.x.pos,run.y.pos,run.y.force_kN,u [V],u [A],v[0],lag_nm\n1,2,3,4,5,6,7,8\n"))


@pytest.mark.parametrize(
    ("name", "value"),
    [("ERROR", 1), ("error (um)", 1), ("X.pos", 2), ("force_kn", 4), ("u [A]", 6), ("u#1", 5), ("v[0]", 7), ("lag", 8)],
)
def test_lookup(log, name, value):
    assert name in log
    assert log[name].values[0] == value


@pytest.mark.parametrize(
    ("name", "message"),
    [("pos", "ambiguous.*run.x.pos"), ("u", "ambiguous"), ("eror", "did you mean 'Error'"), ("error [mm]", "no chan")],
)
def test_failed_lookup(log, name, message):
    with pytest.raises(InputError, match=message):
        log[name]


def test_it_behaves_as_a_read_only_mapping(log):
    assert (len(log), log.get("absent"), "absent" in log, 3 in log) == (8, None, False, False)
    with pytest.raises(ValueError, match="read-only"):
        log["error"].values[0] = 0


@pytest.mark.parametrize(
    ("unit", "size"),
    [("nm", 1e-9), ("Nm", 1), ("N·m", 1), ("mN", 1e-3), ("MM", 1e-3), ("°", math.pi / 180), ("kHz", 1e3), ("-", 1)],
)
def test_si(write, unit, size):
    assert read_log(write(f"x [{unit}]\n2\n"))["x"].si() == pytest.approx([2 * size], rel=1e-12, abs=0)


@pytest.mark.parametrize("unit", ["furlong", "counts", "NM"])
def test_si_needs_a_unit_of_known_size(write, unit):
    with pytest.raises(InputError, match=f"log.csv: channel 'x' is in '{unit}'"):
        read_log(write(f"x [{unit}]\n2\n"))["x"].si()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"eror": "e"}, "Extra inputs"),
        ({"unit": ["mm", "N"]}, "unknown unit 'N'"),
        ({"time_unit": "mm"}, "unknown time unit"),
        ({"unit": "counts"}, "needs count_size"),
        ({"unit": "mm", "count_size": 1e-9}, "only to the unit 'counts'"),
        ({"count_size": 0}, "scale of 0"),
        ({"count_size": math.nan}, "finite"),
        ({"force_gain": 2}, "needs force"),
        ({"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_bad_layouts(keys, message):
    with pytest.raises(ValidationError, match=message):
        LogLayout(**keys)


def test_a_layout_survives_json():
    layout = LogLayout(error=["a", "b"], unit=["µm", "counts"], count_size=1e-9, force=["f", "g"], force_gain=[2, -3.5])
    assert LogLayout.model_validate_json(layout.model_dump_json()) == layout
