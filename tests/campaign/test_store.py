import multiprocessing
import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from common import preset

from gpsnap_torch import Campaign, InputError, Schedule, StoreError, run_campaign

FIXTURES = Path(__file__).parents[1] / "fixtures"
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture
def waiting(beam, tmp_path):
    """A folder with two trials told, its pending trial, and that trial's error."""
    campaign = Campaign.create(tmp_path / "run", preset("beam"))
    for _ in range(2):
        campaign.tell(trial := campaign.ask(), beam[1](trial))
    return tmp_path / "run", campaign.ask(), beam[1](campaign.ask())


@forks
def test_killed_at_a_hundred_moments(waiting):
    folder, trial, error = waiting
    context, rng, campaign = multiprocessing.get_context("fork"), np.random.default_rng(0), Campaign.open(folder)
    start = time.perf_counter()
    campaign.tell(trial, error)
    duration, outcomes = time.perf_counter() - start, set()

    def tell(pipe):
        pipe.send("begun")
        campaign.tell(trial, error)
        pipe.send("acknowledged")
        time.sleep(60)

    for _ in range(100):
        if len(campaign.results) == 3:
            campaign.undo()
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=tell, args=(sender,))
        child.start()
        receiver.recv()
        time.sleep(rng.uniform(0, 2 * duration))
        child.kill()
        child.join()
        acknowledged, results = receiver.poll(), Campaign.open(folder).results
        assert len(results) == 3 if acknowledged else len(results) in (2, 3)
        assert len(results) == 2 or np.array_equal(results[2].error, error)
        outcomes.add(acknowledged)
        duration *= 0.9 if acknowledged else 1.1  # keeps the kills around the commit, however fast the machine is
    assert outcomes == {True, False}


@forks
def test_of_two_processes_that_tell_at_once_one_wins(waiting):
    folder, trial, error = waiting
    context, campaign = multiprocessing.get_context("fork"), Campaign.open(folder)

    def tell(barrier, scale):
        barrier.wait()
        try:
            campaign.tell(trial, scale * error)
        except InputError as refusal:
            os._exit(3 if "already told" in str(refusal) else 4)

    for _ in range(5):
        barrier = context.Barrier(2)
        children = {scale: context.Process(target=tell, args=(barrier, scale)) for scale in (1.0, 1.01)}
        for child in children.values():
            child.start()
        by_code = {child.join() or child.exitcode: scale for scale, child in children.items()}
        assert set(by_code) == {0, 3}
        assert np.array_equal(campaign.results[2].error, by_code[0] * error)
        campaign.undo()


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "format version 2, newer"),
        ("DELETE FROM trials WHERE number = 3", "trial is missing"),
        ("UPDATE trials SET told = asked WHERE number = 1", "trial 1 does not match"),
        ("UPDATE setup SET content = 'x'", "checksum"),
        ("DROP TABLE trials", "damaged"),
    ],
)
def test_a_newer_or_edited_store_is_refused(waiting, statement, message):
    with closing(sqlite3.connect(waiting[0] / "campaign.sqlite", isolation_level=None)) as db:
        db.execute(statement)
    with pytest.raises(StoreError, match=message):
        Campaign.open(waiting[0])


def test_damage_anywhere_is_refused_or_harmless(waiting):
    path, rng = waiting[0] / "campaign.sqlite", np.random.default_rng(0)
    sound, expected, refused = path.read_bytes(), Campaign.open(waiting[0]).results, 0
    holes = [sound[:k] + rng.bytes(40) + sound[k + 40 :] for k in rng.integers(0, len(sound) - 40, 60)]
    for content in [b"", b"not a database" * 100, sound[: len(sound) // 2], *holes]:
        path.write_bytes(content)
        try:
            results = Campaign.open(waiting[0]).results
        except StoreError:
            refused += 1
        else:
            assert all(np.array_equal(a.error, b.error) for a, b in zip(results, expected, strict=True))
        assert path.read_bytes() == content
    assert refused > 20


def test_undone_measurements_stay_in_the_file(waiting):
    Campaign.open(waiting[0]).undo()
    with closing(sqlite3.connect(waiting[0] / "campaign.sqlite")) as db:
        assert db.execute("SELECT number FROM undone").fetchall() == [(2,)]


def test_format_1_still_opens(beam, tmp_path):
    """The fixtures were stored by release 1.0. Never write them again: add new ones for a new format."""
    shutil.copytree(FIXTURES / "format_1", tmp_path / "old")
    campaign = Campaign.open(tmp_path / "old")
    assert [result.position.item() for result in campaign.results[:4]] == [0.25, 0.25, 0.01, 0.49]
    assert campaign.results[0].error.norm().item() == pytest.approx(1.816e-5, rel=1e-3)
    assert (len(campaign.results), campaign.pending.number) == (5, 6)
    run_campaign(campaign, beam[1])
    for schedule in (campaign.schedule(), Schedule.load(tmp_path / "old" / "schedule.json")):
        assert schedule.predict(0.25).mean.tolist() == pytest.approx([0.155114, 2.855e-5], rel=2e-3)
        assert schedule.feedforward(0.25).shape == (654, 1)
