"""Files laid out as real tools write them, and the general rules that read such files."""

import bz2
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import LogLayout, read_log, read_table, read_trial

FILES = Path(__file__).parents[1] / "fixtures" / "logs"
SETPOINT = 10 + 0.05 * np.arange(8) ** 2
ACTUAL = 10 + 0.048 * np.arange(8) + 0.05 * np.arange(8) * (np.arange(8) - 1)


@pytest.mark.parametrize(
    ("file", "names", "units", "step"),
    [
        ("codesys_trace.csv", ["Main.reference", "Main.position"], [None, None], 0.001),
        ("gcs_recorder.dat", ["Target Position of axis1", "Current Position of axis1"], [None, None], 0.001),
        ("halscope_new.csv", ["axis.cmd", "axis.fb"], [None, None], 0.001),
        ("labview_comment_column.lvm", ["reference", "position"], ["mm", "mm"], 0.001),
        ("labview_empty_channels.lvm", ["reference", "position"], ["mm", "mm"], 0.001),
        ("logix_trend.csv", ["reference", "position"], [None, None], 0.002),
        ("plotjuggler_time.csv", ["/axis/reference", "/axis/position"], [None, None], 0.001),
        ("tia_trace.csv", ["Axis.reference", "Axis.position"], ["mm", None], 0.001),
    ],
)
def test_exports(file, names, units, step):
    log = read_log(FILES / file)
    assert [(log[name].name, log[name].unit, log[name].sample_time) for name in names] == [
        (name, unit, step) for name, unit in zip(names, units, strict=True)
    ]
    assert_allclose([log[name].values for name in names], [SETPOINT, ACTUAL])


def test_the_other_exports():
    log = read_log(FILES / "interleaved_channels.log")
    assert {name: channel.sample_time for name, channel in log.items()} == {
        "RIG:AxisA-Set": 1e-3,
        "RIG:AxisA-Act": 1e-3,
    }
    assert_allclose([log["AxisA-Set"].values, log["AxisA-Act"].values], [SETPOINT, ACTUAL - 30])
    assert np.isnan(read_log(FILES / "labview_empty_channels.lvm")["spare 2"].values).all()
    assert_array_equal(read_log(FILES / "log.csv.gz")["error"].values, [1, 2])
    log = read_log(FILES / "drive_trace_with_parameter_footer.csv")
    assert_array_equal(log["position:6"].values, 9 + np.arange(1010))
    assert (log["position:6"].time, log.unreadable) == (None, {"line 1015 to the end": "a footer"})
    with pytest.raises(InputError, match="'logged' holds a timeseries"):
        read_log(FILES / "matlab_object.mat")


def test_a_late_channel_is_aligned():
    pytest.importorskip("nptdms")
    plan = 5e-8 * (np.arange(5, 35) ** 2 - 25.0)
    trial = read_trial(FILES / "late_channel.tdms", LogLayout(), plan[:, None], 1e-3, ["x"])
    assert_array_equal(trial.error, np.zeros((30, 1)))


def test_frequency_responses():
    text, binary = read_table(FILES / "frf_analyser_header.csv"), read_table(FILES / "frf_beside_string.mat")
    assert {name: c.unit for name, c in text.items()} == {"'": "Hz", "Ch A (Real)": "m/N", "Ch A (Imag.)": "m/N"}
    assert list(binary) == ["f", "H_re", "H_im"]
    assert_allclose([c.values for c in text.values()], [c.values for c in binary.values()], rtol=1e-6)


def test_a_table_ignores_unrelated_variables(tmp_path):
    np.savez(tmp_path / "t.npz", f=[1, 2, 3], H=[1j, np.nan, 2], window=np.ones(9))
    assert list(read_table(tmp_path / "t.npz", gaps=True)) == ["f", "H_re", "H_im"]
    assert list(read_table(tmp_path / "t.npz", ["h_im", "F"])) == ["H_im", "f"]
    with pytest.raises(InputError, match="'window' has 9 rows but 'f' has 3"):
        read_table(tmp_path / "t.npz", ["f", "window"])


@pytest.mark.parametrize("cells", ["1.5-2i 3e-1+4.5e1i 7", "(1.5-2j) (0.3+45j) (7+0j)"])
def test_complex_cells(write, cells):
    table = read_table(write("f,H (m/N)\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells.split()))))
    assert_array_equal([table["H_re"].values, table["H_im"].values], [[1.5, 0.3, 7], [-2, 45, 0]])
    assert table["H_im"].unit == "m/N"


@pytest.mark.parametrize(
    ("statement", "step"),
    [
        ("Sample time: 0,25 ms", 250e-6),
        ("Sampling Period (us),250", 250e-6),
        ("SampleTime[ms],2,2", 0.002),
        ('"Sample Rate","4 kHz"', 250e-6),
        ("# fs = 4000", 250e-6),
        ("% dt=2.5e-4", 250e-6),
        ("Sampling frequency,8,kS/s", 125e-6),
        ("Abtastzeit 1.000 ms", 0.001),
        ("SampleTime[ms],1,2", None),
        ("SamplingInterval,1000", None),
        ("Sample time = 0.5", None),
        ("Sample rate = 4", None),
        ("Sample time = 4 cycles", None),
        ("dt = 0.001\ndt = 0.002", None),
    ],
)
def test_a_stated_sample_time_counts_only_if_it_is_plain(write, statement, step):
    separator = ";" if ": 0," in statement else ","
    log = read_log(write(f"{statement}\nx,y\n1,2\n3,4\n5,6\n".replace(",", separator).replace("0;25", "0,25")))
    assert (list(log["y"].values), log["y"].sample_time) == ([2, 4, 6], step)


def test_a_time_column_outranks_a_stated_sample_time_but_takes_its_unit(write):
    assert read_log(write("Sample time: 2 ms\ntime,x\n0,1\n2,1\n4,1\n"))["x"].sample_time == 0.002
    assert read_log(write("Sample time: 2 ms\ntime,x\n0,1\n0.5,1\n1,1\n"))["x"].sample_time == 0.5


@pytest.mark.parametrize("states", ["aaabbbaaabbb", "aabaabaaabaa", "aabbccddeeff", "abababababab"])
@pytest.mark.parametrize("time", ["time", "k"])
def test_a_column_of_states_makes_no_long_table(write, states, time):
    log = read_log(write(f"{time},state,x\n" + "".join(f"{k},{state},{k * k}\n" for k, state in enumerate(states))))
    assert_array_equal(log["x"].values, np.arange(12) ** 2)


def test_long_tables_with_units_several_rates_and_several_values(write):
    rows = [f"{k},fast,{k},mm\n" + f"{k}.01,slow,{-k},A\n" * (k % 5 == 0) for k in range(20)]
    log = read_log(write("ms,what,y,unit\n" + "".join(rows)), time="ms", time_unit="ms")
    assert {name: (c.unit, c.sample_time, c.values[-1]) for name, c in log.items()} == {
        "fast": ("mm", 0.001, 19),
        "slow": ("A", 0.005, -15),
    }
    for x, y in (("x", "y"), (0, 1)):
        log = read_log(write("time,axis,set,act\n" + "".join(f"{k},{x},1,2\n{k},{y},3,4\n" for k in range(6))))
        assert [list(channel.values) for channel in log.values()] == [[value] * 6 for value in (1, 2, 3, 4)]
        assert log[f"{y}/act" if y == "y" else "axis 1/act"].sample_time == 1


def test_a_stray_spelling_takes_no_sample_from_its_signal(write):
    rows = "".join(f"{k},u,{k}\n{k},U,{-k}\n{k},{'LAG.' if k == 3 else 'lag'},7\n" for k in range(6))
    assert {name: sum(c.values) for name, c in read_log(write("t,s,y\n" + rows)).items()} == {
        "u": 15,
        "U": -15,
        "lag": 42,
    }


def test_lines_that_a_spreadsheet_saved_as_one_cell(write):
    log = read_log(write('"time,""x [mm]"""\n"0.0,1.5"\n"0.5,2.5"\n'))
    assert (list(log["x"].si()), log["x"].sample_time) == ([0.0015, 0.0025], 0.5)


def test_a_faulty_first_row_is_no_header(write):
    with pytest.raises(InputError, match=r"line 1, column 'column1': 'ca\. 0\.5' is not a number"):
        read_log(write("ca. 0.5,1.5\n0.6,2.5\n0.7,3.5\n"))


def test_negative_numbers_in_brackets(write):
    assert_array_equal(
        read_log(write('a,b\n(1),(2)\n0,(1.5)\n1,2.5\n2,"(1,234.5)"\n'))["b"].values, [-1.5, 2.5, -1234.5]
    )
    assert list(read_log(write("a,b\n0,(1.5)\n1,(2.5)\n"))) == ["a"]
    with pytest.raises(InputError, match=r"line 2, column 'b': '\(1.5\)' is ambiguous"):
        read_log(write("a,b\n0,(1.5)\n1,-2.5\n"))


def test_halsampler(write):
    rows = "".join(f"{k} {k / 8:f} 1 -12 \n" for k in range(5))
    assert_array_equal(read_log(write("overrun\n" + rows))["column2"].values, np.arange(5) / 8)
    with pytest.raises(InputError, match="line 6: samples were lost in an overrun"):
        read_log(write(rows + "overrun\n" + rows))


def test_what_a_vendor_leaves_open(write):
    trace = (FILES / "codesys_trace.csv").read_text()
    assert read_log(write(trace.replace("Flags; 32", "Flags; 17")))["position"].sample_time == 1
    path = write(trace.replace("Flags; 32", "Flags; 0"))
    assert (read_log(path)["position"].time, read_log(path, time_unit="us")["position"].sample_time) == (None, 1e-3)
    with pytest.raises(InputError, match="several tables"):
        read_log(write((FILES / "gcs_recorder.dat").read_text() * 2))


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, lambda content: zipped(log=content)])
def test_compressed_files(write, pack):
    packed = pack((FILES / "frf_beside_string.mat").read_bytes())
    assert read_log(write(packed))["f"].values[-1] == 900
    with pytest.raises(InputError, match=r"log\.csv: .*damaged or cut short"):
        read_log(write(packed[:-30]))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls workbook.*save it as \.xlsx or CSV"),
        ("a.svdx", b"\1\0\0\0", "TwinCAT Scope.*from Scope View as CSV"),
        ("a.ttrecx", zipped(a="1", b="2"), "TIA Portal trace.*CSV"),
        ("a.trace", b'<?xml version="1.0"?>\n<Trace>\n1,2\n</Trace>\n', "CODESYS trace in XML.*trace.csv"),
        ("a", b"#ROSBAG V2.0\n", "ROS bag.*PlotJuggler"),
        ("a", b'{"x": [\n1,\n2\n], "y": [\n3,\n4\n]}', "JSON.*CSV"),
        ("a", zipped(a="1", b="2"), "several files.*unpack"),
    ],
    ids=range(7),
)
def test_a_format_that_is_not_read_is_named(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_log(write(content, name))
    assert list(read_log(write('{"rig": 1}\nx,y\n1,2\n', name))) == ["x", "y"]
