"""The size limits hold for what a small file unpacks to, and before that is in memory."""

import gzip
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import read_log
from gpsnap_torch.logs.formats import limits

COUNT = 3_000_000  # 24 MB as numbers


def text(path):
    path.write_bytes(gzip.compress(b"0.00000\n" * COUNT, 1))


def one_line(path):
    path.write_bytes(gzip.compress(b"0" * 8 * COUNT, 1))


def workbook(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.writestr("xl/worksheets/sheet1.xml", b"<row><c><v>0</v></c></row>" * (COUNT // 3))


def struct(path):
    savemat(path, {"run": {"axes": [{"error": np.zeros(COUNT)}]}}, appendmat=False, do_compression=True)


def matlab_object(path, version="v7"):
    table = pytest.importorskip("pandas").DataFrame({"error": np.zeros(COUNT)})
    pytest.importorskip("matio").save_to_mat(path, {"table": table}, version=version)


def hdf5_object(path):
    matlab_object(path, "v7.3")


def mdf(path):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF() as file:
        file.append([asammdf.Signal(np.zeros(COUNT // 2), np.arange(COUNT / 2), name="error")])
        file.save(path, compression=2).rename(path)


def npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, error=np.zeros(COUNT))


@pytest.mark.parametrize("save", [text, one_line, workbook, struct, matlab_object, hdf5_object, mdf, npz])
def test_a_small_file_that_unpacks_to_too_much(tmp_path, monkeypatch, save):
    save(path := tmp_path / "log.mat")
    assert path.stat().st_size < 2**21
    monkeypatch.setattr(limits, "MAX_SAMPLES", 100_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit of"):
            read_log(path)
        assert tracemalloc.get_traced_memory()[1] < 16e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("save", [text, workbook])
def test_the_file_size_limit_applies_to_the_unpacked_content(tmp_path, monkeypatch, save):
    save(path := tmp_path / "log.gz")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**22)
    with pytest.raises(InputError, match="limit of 4 MiB when unpacked"):
        read_log(path)
