import multiprocessing
import os
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from common import preset

from gpsnap_torch import Campaign, InputError, Schedule, StoreError, run_campaign
from gpsnap_torch.campaign.store import Store
from gpsnap_torch.files import write_text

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
        ("PRAGMA user_version = 4", "format version 4, newer"),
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


def stored_version(folder):
    with closing(sqlite3.connect(folder / "campaign.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_a_store_keeps_version_1_until_its_configuration_is_rewritten(beam, waiting, tmp_path):
    shutil.copytree(FIXTURES / "format_1", tmp_path / "old")
    campaign = Campaign.open(tmp_path / "old")
    campaign.tell(campaign.pending, beam[1](campaign.pending))
    campaign.reconfigure(campaign.config)
    assert (stored_version(tmp_path / "old"), stored_version(waiting[0])) == (1, 3)
    learning = campaign.config.learning.model_copy(update={"max_trials": 99})
    campaign.reconfigure(campaign.config.model_copy(update={"learning": learning}))
    assert stored_version(tmp_path / "old") == 3
    assert len(Campaign.open(tmp_path / "old").results) == 6


@pytest.mark.parametrize("on_disk", [True, False])
def test_other_threads_read_while_one_runs_the_trials(beam, tmp_path, on_disk):
    campaign = Campaign.create(tmp_path / "run" if on_disk else None, preset("beam", learning={"max_trials": 3}))

    def watch():
        counts = []
        while not running.done():
            counts.append(len(campaign.results))
            assert campaign.finished in (None, "the budget of trials is spent")
            assert (trial := campaign.pending) is None or trial.number > counts[-1]
            time.sleep(0.005)
        return counts

    with ThreadPoolExecutor(3) as pool:
        running = pool.submit(run_campaign, campaign, beam[1])
        watched = [future.result() for future in [pool.submit(watch) for _ in range(2)]]
    running.result()
    assert all(counts and counts == sorted(counts) for counts in watched)
    assert len(campaign.results) == 3


@pytest.mark.parametrize("name", ["a b#c?mode=ro%41", "Prüfstand"])
def test_any_folder_name_will_do_and_no_uri_is_made_of_it(tmp_path, monkeypatch, name):
    """SQLite rejects the URI of a Windows share, file://server/share."""
    monkeypatch.setattr(Path, "as_uri", lambda path: f"file://server/share{path}")
    folder = tmp_path / (name.replace("?", "") if os.name == "nt" else name)
    Store.create(folder, {"note": name}, {})
    with (store := Store.open(folder)).transaction():
        assert store.settings()["note"] == name


def test_only_damage_is_called_damage(tmp_path, monkeypatch):
    store, connect = Store.create(tmp_path, {}, {}), sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda path, **keys: connect(path, **keys | {"timeout": 0}))
    with pytest.raises(sqlite3.OperationalError, match="theirs"), store.transaction(write=True):
        store.update_settings(finished="undone by the failure")
        raise sqlite3.OperationalError("no such table: theirs")
    with store.transaction(), store.transaction():
        assert store.settings()["finished"] is None
    with closing(connect(store.path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(StoreError, match=r"cannot use .* locked"):
            Store.open(tmp_path)
    store.path.unlink()
    with pytest.raises(StoreError, match="cannot use"), store.transaction():
        pass
    assert not store.path.exists()


def test_commits_and_files_reach_the_disk_before_they_count(tmp_path, monkeypatch):
    with (store := Store.create(tmp_path, {}, {})).transaction(write=True):
        assert [store._value(f"PRAGMA {key}") for key in ("synchronous", "fullfsync")] == [3, 1]
    path, seen = tmp_path / "table.csv", []
    monkeypatch.setattr("gpsnap_torch.files._sync", lambda file: seen.append((os.fstat(file).st_size, path.exists())))
    write_text(path, "whole")
    assert seen[0] == (5, False)


def test_a_row_has_the_digest_of_its_content():
    digests = []
    with (store := Store.create(None, {}, {})).transaction(write=True):
        for told in (None, {"e": np.ones(2)}, {"e": np.zeros(2)}, None):
            store.put(1, {"position": np.ones(1)}, told)
            digests.append(store.rows()[0].digest)
    assert len(set(digests)) == 3
    assert digests[0] == digests[-1]
