"""The formats that the libraries of the `logs` extra read, from files that the same libraries write."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import read_log, read_table

TIME = np.arange(6) * 0.002
ERROR = np.array([1.234, -2, 3, 4, 5.5, 1e-7])


def summary(log):
    return {name: (channel.unit, channel.sample_time, list(channel.values)) for name, channel in log.items()}


def matlab_object(kind, **properties):
    from matio.utils import MatlabOpaque

    return MatlabOpaque({k: np.array([v]) if isinstance(v, str | float) else v for k, v in properties.items()}, kind)


def timeseries(values, **clock):
    info = matlab_object("tsdata.timemetadata", Units="milliseconds", **clock)
    return matlab_object(
        "timeseries", Data_=values, TimeInfo=info, DataInfo=matlab_object("tsdata.datametadata", Units="um")
    )


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(tmp_path, monkeypatch, version):
    matio, pandas = pytest.importorskip("matio"), pytest.importorskip("pandas")
    table = pandas.DataFrame({"time": TIME, "lag [nm]": ERROR, "note": list("abcdef")})
    even = timeseries(ERROR.reshape(1, 1, -1), Time_=np.empty((0, 0)), Start_=0.0, Increment_=2.0, Length=6.0)
    elements = np.empty((1, 1), dtype=object)
    elements[0, 0] = matlab_object("Simulink.SimulationData.Signal", Name="force", Values=even)
    storage = matlab_object("Simulink.SimulationData.Storage.RamDatasetStorage", Elements=elements)
    variables = {
        "table": table,
        "timetable": pandas.DataFrame({"q": ERROR}, index=pandas.to_timedelta(np.arange(6) * 250, "us")),
        "even": even,
        "run": {"pair": timeseries(np.c_[TIME, ERROR], Time_=4e3 * TIME[:, None]), "plain": ERROR[:4]},
        "logsout": matlab_object("Simulink.SimulationData.Dataset", Storage_=storage),
        "controller": matlab_object("pid", Kp=ERROR),
    }
    matio.save_to_mat(tmp_path / "log.mat", variables, version=version)
    log, error = read_log(tmp_path / "log.mat"), list(ERROR)
    found = summary(log)
    assert found["table.lag"] == ("nm", 0.002, error)
    assert found["timetable.q"] == (None, 250e-6, error)
    assert found["even"] == found["logsout.force"] == ("um", 0.002, error)
    assert (found["run.pair_2"], found["run.plain"]) == (("um", 0.008, error), (None, None, error[:4]))
    assert log.unreadable == {"controller": "a MATLAB object of the class pid"}

    monkeypatch.setattr("gpsnap_torch.logs.formats.matlab.objects.find_spec", lambda name: None)
    log = read_log(tmp_path / "log.mat")
    assert list(log) == ["run.plain"]
    with pytest.raises(InputError, match=r"'even' holds a timeseries.*needs mat-io"):
        log["even"]


@pytest.mark.parametrize(("version", "compression"), [("4.10", 0), ("4.10", 2), ("3.30", 0)])
def test_mdf(tmp_path, version, compression):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version=version) as file:
        counts = asammdf.Signal(np.arange(6, dtype="i2"), TIME, "mm", "position", conversion={"a": 0.5, "b": 1})
        file.append([asammdf.Signal(ERROR, TIME, "um", "error", invalidation_bits=ERROR < 0), counts])
        file.append([asammdf.Signal(ERROR[:3], 1 + TIME[::2], "", "slow")])
        path = file.save(tmp_path / "log", compression=compression)
    log = read_log(path)
    assert_array_equal(log["error"].values, ERROR if version < "4" else np.where(ERROR < 0, np.nan, ERROR))
    assert summary(log)["position"] == ("mm", 0.002, [1, 1.5, 2, 2.5, 3, 3.5])
    assert (log["slow"].unit, list(log["slow"].time)) == (None, [1, 1.004, 1.008])


def test_excel(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Operator", "none"])
    data = book.create_sheet("Run")
    for row in [["Stage, run 7"], [], ["Time", "Error\n[µm]", "Note"]]:
        data.append(row)
    for time, error in zip(TIME, ERROR, strict=True):
        data.append(
            [datetime.datetime(2031, 3, 4) + datetime.timedelta(seconds=time), error, "ok" if error > 4 else None]
        )
    book.save(tmp_path / "log.xlsx")
    assert summary(read_log(tmp_path / "log.xlsx"))["Error"] == ("µm", 0.002, list(ERROR))
    book.copy_worksheet(data).title = "Again"
    book.save(tmp_path / "log.xlsx")
    assert list(read_log(tmp_path / "log.xlsx")) == ["Run/Time", "Run/Error", "Again/Time", "Again/Error"]
    data["B6"] = "ca. 3"
    del book["Again"]
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match=r"sheet 'Run', line 6.*not a number"):
        read_log(tmp_path / "log.xlsx")


@pytest.mark.parametrize("binary", [0, 1])
def test_uff(tmp_path, binary):
    pyuff = pytest.importorskip("pyuff")
    common = {
        "type": 58,
        "binary": binary,
        "x": 5 + np.arange(6.0),
        "abscissa_spacing": 1,
        "orddenom_spec_data_type": 13,
    }
    common |= {"rsp_node": 1, "rsp_dir": 1, "ref_node": 1, "ref_dir": 1, "abscissa_spec_data_type": 18}
    records = [
        {"func_type": 4, "id1": "H", "data": TIME + 1j * ERROR, "ordinate_spec_data_type": 12},
        {"func_type": 4, "id1": "G", "data": TIME + 0j, "ordinate_spec_data_type": 12, "ordinate_axis_units_lab": "g"},
        {"func_type": 6, "id1": "Coh 1/1", "data": TIME, "ordinate_spec_data_type": 0},
    ]
    path = tmp_path / "frf.unv"
    for record in records:
        pyuff.UFF(str(path)).write_sets(common | record, "add")
    table = read_table(path)
    units = {
        "frequency": "Hz",
        "H_re": "(m/s^2)/N",
        "H_im": "(m/s^2)/N",
        "G_re": "g/N",
        "G_im": "g/N",
        "coherence": None,
    }
    assert {name: channel.unit for name, channel in table.items()} == units
    assert_allclose([table[name].values for name in ("frequency", "H_im", "coherence")], [common["x"], ERROR, TIME])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def test_tdms_spectra(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    properties = {"wf_increment": 0.5, "wf_start_offset": 1.0, "wf_xunit_string": "Hz", "unit_string": "m/N"}
    with nptdms.TdmsWriter(tmp_path / "frf.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("g", "H", TIME + 1j * ERROR, properties)])
    assert summary(read_table(tmp_path / "frf.tdms")) == {
        "g/frequency": ("Hz", None, [1, 1.5, 2, 2.5, 3, 3.5]),
        "g/H_re": ("m/N", None, list(TIME)),
        "g/H_im": ("m/N", None, list(ERROR)),
    }
