import json
import subprocess
import sys

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from gpsnap_torch.cli.logs import identify, inspect
from gpsnap_torch.errors import InputError

app = typer.Typer()
app.command()(inspect)
app.command()(identify)

LOG = "time [ms];[bold]lag[/bold] x [µm];spare\n0;1,5;\n2;inf;\n4;-3;\n"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_inspect_as_strict_json(write):
    summary = json.loads(run("inspect", write(LOG), "--json"), parse_constant=pytest.fail)
    lag = {"samples": 3, "sample_time": 0.002, "unit": "µm", "first": 1.5, "last": -3, "min": -3, "max": 1.5}
    assert summary["[bold]lag[/bold] x"] == lag | {"missing": 1}
    assert summary["spare"]["max"] is None


def test_inspect_prints_names_as_they_are(write):
    assert "[bold]lag[/bold] x µm 3 2 ms -3 1.5 1" in " ".join(run("inspect", write(LOG)).split())


def test_inspect_passes_its_options_on(write):
    path = write("k;ось\n0;1,234\n5;2,345\n".encode("koi8-r"))
    options = ["--time", "k", "--time-unit", "us", "--encoding", "koi8-r", "--decimal", ".", "--json"]
    axis = json.loads(run("inspect", path, *options))["ось"]
    assert (axis["sample_time"], axis["first"]) == (5e-6, 1234)


def test_reading_text_imports_nothing_heavy(write):
    code = (
        "import sys, gpsnap_torch.cli.logs as commands; commands.inspect(sys.argv[1]); "
        "print({'torch', 'scipy', 'h5py', 'nptdms'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code, write(LOG)], capture_output=True, check=True)
    assert result.stdout.split()[-1] == b"set()"


def test_inspect_names_what_it_leaves_out(write):
    result = CliRunner().invoke(app, ["inspect", str(write("time,lag\n0,0.5-\n1,0.25-\n")), "--json"])
    assert list(json.loads(result.stdout)) == ["time"]
    assert result.stderr == "Left out: 'lag' holds text such as '0.5-'.\n"


def test_identify_on_the_emps_benchmark(public_data):
    options = ["--time", "t", "--position", "qm", "--force", "vir", "--force-gain", 35.15065, "--json"]
    result = json.loads(run("identify", public_data / "emps" / "DATA_EMPS.mat", *options))
    published = {"acceleration": 95.1089, "velocity": 203.5034, "coulomb": 20.3935, "offset": -3.1648}
    assert {key: result[key] for key in published} == pytest.approx(published, rel=0.02)


@pytest.fixture
def swing(tmp_path):
    time = np.arange(3000) * 1e-3
    force = 4 * -0.49 * np.sin(7 * time) + 10 * 0.07 * np.cos(7 * time) + 0.5 * np.sign(np.cos(7 * time)) + 0.2
    np.savez(tmp_path / "swing.npz", k=time, q=10 * np.sin(7 * time), u=force / 8)
    return ["identify", tmp_path / "swing.npz", "--position", "q", "--force", "u", "--force-gain", 8]


@pytest.mark.parametrize("options", [["--time", "k", "--unit", "mm"], ["--sample-time", 1e-3, "--count-size", 1e-3]])
def test_identify(swing, options):
    result = json.loads(run(*swing, *options, "--json"))
    for key, value in {"acceleration": 4, "velocity": 10, "coulomb": 0.5, "offset": 0.2}.items():
        assert result[key] == pytest.approx(value, rel=0.01)
        assert 0 < result[key + "_std"] < 0.02 * value
    assert f"acceleration (mass) kg {result['acceleration']:.5g}" in " ".join(run(*swing, *options).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give --time or --sample-time"),
        (["--time", "k", "--sample-time", 1], "has its own time"),
        (["--time", "k", "--unit", "mm", "--count-size", 1], "only to a position in counts"),
        (["--time", "k", "--unit", "parsec"], "unknown unit"),
        (["--time", "k", "--force-gain", "nan"], "must be finite"),
        (["--time", "k", "--force-gain", -8], r"swing\.npz: the mass comes out negative"),
    ],
)
def test_identify_refusals(swing, options, message):
    with pytest.raises(InputError, match=message):
        run(*swing, *options)
