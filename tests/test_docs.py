"""The examples in the docs run as they are written."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpsnap_torch.config import Config

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if page != "guide.md" and blocks(page, "python")])
def test_python_examples(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_guide(gpsnap, monkeypatch):
    def run(block):
        for program, *arguments in map(shlex.split, block.splitlines()):
            if program == "python":
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(arguments[0])
            elif "campaign is over" in gpsnap(*arguments) and arguments[0] == "ask":
                return False
        return True

    from_a_log, start, one_trial, *rest = blocks("guide.md", "sh")
    run(start)
    for text in blocks("guide.md", "toml") + blocks("guide.md", "python"):
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text, encoding="utf-8")
    run(from_a_log)
    learned = json.loads(Path("axis/learned.json").read_text())
    assert learned["gains"]["acceleration"] == pytest.approx(-0.6, abs=0.1)  # it ran with 12.6 kg for 12
    assert learned["periods"][0] == pytest.approx(0.024, rel=1e-3) and Path("axis.h").exists()
    while run(one_trial):
        pass
    assert all(map(run, rest))
    trials = json.loads(gpsnap("status", "stage", "--json"))["trials"]
    assert len(trials) == 10
    assert trials[-1]["rms_error"][0] < trials[0]["rms_error"][0] / 50
    mass, jerk, snap = np.array(json.loads(gpsnap("predict", "stage", 0.05, 0.3, "--json"))["mean"]).T
    assert np.allclose([mass, jerk], [[12], [12 * 0.00025]], rtol=[[1e-3], [0.1]])
    assert np.allclose(snap, -12 * 0.8 * np.cos([0.4, 2.4]) / (160 * np.pi) ** 2, rtol=0.1, atol=0)
    if shutil.which("gcc"):
        Path("use.c").write_text(*blocks("deployment.md", "c"))
        subprocess.run(["gcc", "-Wall", "-Wextra", "-Werror", "-std=c99", "-c", "use.c"], check=True)


def test_every_configuration_key_is_documented():
    schema = Config.model_json_schema()
    keys = {key for table in [schema, *schema["$defs"].values()] for key in table.get("properties", ())}
    quoted = " ".join(re.findall(r"`([^`\n]+)`", "".join(PAGES.values())))
    assert keys - set(re.findall(r"\w+", quoted)) == set()


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = ROOT / ("" if page == "README.md" else "docs") / (target or page)
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", PAGES[path.name], re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
