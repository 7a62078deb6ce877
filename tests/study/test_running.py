import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from common import preset

from gpsnap_torch import InputError, StoreError
from gpsnap_torch.plants import paper_beam
from gpsnap_torch.study import Case, random_case, run_study

STRATEGIES = {name: {"placement": {"strategy": name}, "learning": {"max_trials": 4}} for name in ("variance", "sobol")}


def study(directory, executor, cases=None, **options):
    return run_study(
        cases or [Case("beam", "beam"), random_case(0)], STRATEGIES, [0, 1], directory, executor=executor, **options
    )


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    with ThreadPoolExecutor(1) as pool:
        return study(tmp_path_factory.mktemp("study"), pool)


@pytest.mark.slow
def test_local_processes_give_the_same_outcomes(expected, tmp_path):
    assert study(tmp_path, 2) == expected
    assert [(outcome.strategy, outcome.seed) for outcome in expected[:3]] == [
        ("variance", 0),
        ("variance", 1),
        ("sobol", 0),
    ]
    assert expected[0].ratios != expected[1].ratios


def test_an_interrupted_study_resumes(expected, tmp_path):
    seen = []

    def interrupt(outcome):
        seen.append(outcome)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            study(tmp_path, pool, on_outcome=interrupt)
        assert study(tmp_path, pool, on_outcome=interrupt) == expected
        assert len(seen) == len(expected)
        next(tmp_path.iterdir()).write_text("{")
        with pytest.raises(StoreError, match="Delete that file"):
            study(tmp_path, pool)


def test_one_failing_case_does_not_cost_the_others(tmp_path):
    cases = [Case("unstable", preset("beam") | {"plant": {"mass": 1e-4}}), Case("beam", "beam")]
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="in case 'unstable'"):
        study(tmp_path, pool, cases)
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.slow
def test_a_dask_cluster_survives_a_worker_that_dies(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = str(tmp_path / "died")

    def plant(positions):
        if not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return paper_beam()(positions)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        outcomes = study(tmp_path / "outcomes", cluster.scheduler_address, [Case("beam", "beam", plant, 1e-8)])
    assert Path(marker).exists()
    assert outcomes == expected[:4]
