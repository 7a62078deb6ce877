import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import LogLayout, read_log, read_trial
from gpsnap_torch.logs.formats import limits

TIME = np.arange(5) * 0.002
ERROR = np.array([1.0, -2, 3, 4, 5.5])
SCOPE = """Name;run;
Starttime of export;132000000000000000;Montag, 1. April 2019;12:00:00.000

Name;slow;Name;SetPos;ActPos
SampleTime[ms];1;SampleTime[ms];0,5;0,5
Unit;(None);Unit;mm (Length);mm

0;7;0;0;0.25
1;8;0.5;1;1.25
 ; ;1;2;2.25
EOF
"""


@pytest.mark.parametrize("text", [SCOPE, SCOPE.replace(";", ","), SCOPE.replace(";", "\t").replace(".", ",")])
def test_twincat_groups_have_their_own_time(write, text):
    log = read_log(write(text))
    assert {name: (list(c.values), c.sample_time, c.unit) for name, c in log.items()} == {
        "slow": ([7, 8], 1e-3, None),
        "SetPos": ([0, 1, 2], 5e-4, "mm"),
        "ActPos": ([0.25, 1.25, 2.25], 5e-4, "mm"),
    }


def test_twincat_with_commas_for_both_purposes_is_refused(write):
    with pytest.raises(InputError, match="line 8: expected 5 cells, got 6"):
        read_log(write(SCOPE.replace(";", ",").replace(".", ",")))


def test_twincat_scale_factors_need_the_unit_confirmed(write):
    path = write(
        "Name;error;Name;u\nSampleTime[ms];1;SampleTime[ms];1\nUnit;um;Unit;N\nScaleFactor;1000;ScaleFactor;2\n0;3;0;4"
    )

    def read(**keys):
        return read_trial(path, LogLayout(**keys), [[0.0]], 1e-3, ["x"])

    with pytest.raises(InputError, match=r"'error' has a scale factor.*set unit"):
        read()
    with pytest.raises(InputError, match=r"'u' has a scale factor.*set force_gain"):
        read(unit="mm", force="u")
    trial = read(unit="mm", force="u", force_gain=2)
    assert (trial.error.item(), trial.force.item()) == (0.003, 8)


def test_twincat_public_exports_agree(public_data):
    paths = sorted((public_data / "twincat").glob("*.csv"))
    logs = [read_log(path) for path in paths]
    assert [len(log) for log in logs] == [21] * 4
    for path, log in zip(paths, logs, strict=True):
        # Under the same header, the default export holds these three channels raw and the others hold them scaled.
        ramp = np.arange(1000)
        scaled = {"func_scaled": 1 - ramp, "func_scaled_int": 1 - ramp, "func_units_scaled": 10 - 10 * ramp}
        assert {name for name, channel in log.items() if channel.doubt} == set(scaled)
        for name, values in scaled.items():
            assert_array_equal(log[name].values, ramp if path.stem.endswith("default") else values)
        assert (log["func_OS"].sample_time, log["var_REAL64"].sample_time) == (2e-4, 1e-3)
        assert_allclose(log["func_OS"].time, np.arange(4996) * 2e-4)
        assert_array_equal(log["var_REAL64"].values, np.arange(1000))
        assert (log["func_units_scaled"].unit, log["func_freesample"].sample_time) == ("dV", 5e-3)
        for name, channel in log.items():
            assert np.isfinite(channel.values).all()
            assert_array_equal(channel.time, logs[0][name].time)
            if name not in scaled:
                assert_array_equal(channel.values, logs[0][name].values)


def records(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), dtype=[(key, object) for key in fields])


TREES = {
    "flat": {"t": TIME, "error": ERROR[:, None], "gain": 3.0, "note": "text"},
    "nested": {"a": {"time": TIME * 7, "x": ERROR}, "b": {"time": TIME, "axis": {"error": ERROR}}},
    "simulink": {"scope": {"time": TIME, "signals": records(values=[TIME, ERROR], label=["other", "error"])}},
    "dspace": {
        "rec": {
            "X": records(Name=["", ""], Data=[TIME * 1e3, TIME[:3]], Unit=["ms", "s"]),
            "Y": records(Name=["error", "slow"], Data=[ERROR, ERROR[:3]], Path=["Model Root/x", "Model Root"]),
        }
    },
}


def save_v73(path, tree):
    """Writes the HDF5 layout of MATLAB's `save -v7.3`."""
    h5py = pytest.importorskip("h5py")

    def put(group, key, node):
        if isinstance(node, dict):
            for field, item in node.items():
                put(group.require_group(key), field, item)
        elif isinstance(node, str):
            group[key] = np.array([[ord(c)] for c in node] or [0, 0], dtype="u2")
            group[key].attrs.update({"MATLAB_class": np.bytes_("char")} | ({} if node else {"MATLAB_empty": 1}))
        elif np.asarray(node).dtype.names:
            store = group.file.require_group("#refs#")
            for field in node.dtype.names:
                links = [[put(store, str(len(store)), item).ref] for item in node[field]]
                group.require_group(key).create_dataset(field, data=links, dtype=h5py.ref_dtype)
        else:
            group[key] = np.atleast_2d(node).T
            group[key].attrs["MATLAB_class"] = np.bytes_("double")
        return group[key]

    with h5py.File(path, "w", userblock_size=512) as file:
        for key, node in tree.items():
            put(file, key, node)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v5(path, tree):
    savemat(path, tree, appendmat=False)


def save_tdms(path, tree):
    nptdms = pytest.importorskip("nptdms")
    properties = {"wf_increment": 0.002, "wf_start_offset": 0.0, "unit_string": "µm"}
    with nptdms.TdmsWriter(path) as writer:
        for part in np.array_split(tree["error"].ravel(), 2):
            writer.write_segment([nptdms.ChannelObject("Axis", "Error", part, properties)])


def save_npz(path, tree):
    with path.open("wb") as file:
        np.savez_compressed(file, **tree)


def save_npy(path, tree):
    with path.open("wb") as file:
        np.save(file, np.rec.fromarrays([tree["t"], tree["error"].ravel()], names="t,error"))


SAVERS = [save_v5, save_v73, save_tdms, save_npz, save_npy]


@pytest.mark.parametrize(
    ("save", "tree"),
    [(save, "flat") for save in SAVERS] + [(save, tree) for save in SAVERS[:2] for tree in list(TREES)[1:]],
)
def test_binary_formats(tmp_path, save, tree):
    save(tmp_path / "log.dat", TREES[tree])
    error = read_log(tmp_path / "log.dat")["error"]
    assert_array_equal(error.values, ERROR)
    assert_allclose(error.time, TIME)
    assert (error.sample_time, error.unit) == (0.002, "µm" if save is save_tdms else None)


@pytest.mark.parametrize("save", SAVERS)
def test_files_cut_short_or_over_the_limit(tmp_path, monkeypatch, save):
    path = tmp_path / "log.dat"
    save(path, {"t": TIME, "error": ERROR})
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_SAMPLES", 4)
        with pytest.raises(InputError, match="limit of 4 samples"):
            read_log(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_log(path)


@pytest.mark.parametrize(("save", "module"), [(save_v73, "h5py"), (save_tdms, "nptdms")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, save, module):
    save(tmp_path / "log.dat", TREES["flat"])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "\.\[logs\]"'):
        read_log(tmp_path / "log.dat")


def test_matrices_and_complex_vectors_become_columns(tmp_path):
    np.savez(tmp_path / "log.npz", tall=np.c_[TIME, ERROR], wide=[TIME, ERROR], response=TIME + 1j * ERROR)
    log = read_log(tmp_path / "log.npz")
    assert_array_equal([log[name].values for name in ("tall_2", "wide_2", "response_im")], [ERROR] * 3)
    np.save(tmp_path / "log.npy", np.c_[TIME, ERROR])
    assert read_log(tmp_path / "log.npy", time="column1")["column2"].sample_time == 0.002


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "log.npy", np.array([{"error": ERROR}]))
    with pytest.raises(InputError, match="pickled"):
        read_log(tmp_path / "log.npy")
