"""Running cases x strategies x seeds on an executor, saving each outcome as it arrives."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from gpsnap_torch.config import Config, read_config
from gpsnap_torch.errors import InputError, StoreError
from gpsnap_torch.files import read_document, write_document
from gpsnap_torch.study.case import Case, Outcome, overridden, run_case

_KIND = "gpsnap_torch outcome"
_VERSION = 1


def run_study(
    cases: Iterable[Case],
    strategies: Sequence[str] | Mapping[str, Mapping[str, Any]],
    seeds: Iterable[int],
    directory: str | os.PathLike[str],
    *,
    executor: Executor | str | int | None = None,
    on_outcome: Callable[[Outcome], object] | None = None,
) -> list[Outcome]:
    """Run a campaign for each case, strategy and seed, in that order. Those saved in `directory` are not run again.

    Args:
        strategies: values of `placement.strategy`; or, by name, tables that override those of each case.
        executor: any `Executor`; a Dask scheduler's address; or a number of local processes, by default one a core.
        on_outcome: called as each new outcome is saved.

    Raises:
        Exception: the first failure of a campaign, once all the others have been run and saved.
    """
    if not isinstance(strategies, Mapping):
        strategies = {name: {"placement": {"strategy": name}} for name in strategies}
    jobs: dict[Path, tuple[Case, Config, str, int]] = {}
    for case, (strategy, overrides), seed in product(cases, strategies.items(), seeds):
        config = read_config(overridden(overridden(case.config, overrides), {"learning": {"seed": seed}}))
        key = json.dumps([case.name, case.noise, strategy, config.model_dump(exclude_defaults=True)], sort_keys=True)
        path = Path(directory, f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json")
        if path in jobs:
            raise InputError(f"case {case.name!r} with strategy {strategy!r} and seed {seed} is listed twice.")
        jobs[path] = case, config, strategy, seed
    outcomes = {path: _load(path) for path in jobs if path.exists()}
    failures = []
    if missing := [path for path in jobs if path not in outcomes]:
        with _opened(executor) as pool:
            futures = {pool.submit(run_case, *jobs[path]): path for path in missing}
            try:
                for future in as_completed(futures):
                    path = futures[future]
                    if failure := future.exception():
                        case, _, strategy, seed = jobs[path]
                        failure.add_note(f"in case {case.name!r}, strategy {strategy!r}, seed {seed}")
                        failures.append(failure)
                        continue
                    outcomes[path] = future.result()
                    write_document(path, _KIND, _VERSION, asdict(outcomes[path]))
                    if on_outcome:
                        on_outcome(outcomes[path])
            finally:
                for future in futures:
                    future.cancel()
    if failures:
        raise failures[0]
    return [outcomes[path] for path in jobs]


def _load(path: Path) -> Outcome:
    try:
        return Outcome(**read_document(path, _KIND, _VERSION))
    except StoreError as error:
        raise StoreError(f"{error} Delete that file to run its campaign again.") from None


@contextmanager
def _opened(executor: Executor | str | int | None) -> Iterator[Executor]:
    if isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError:
            raise InputError("a scheduler address needs Dask; install gpsnap_torch with its 'cluster' extra.") from None
        with Client(executor, set_as_default=False) as client:
            yield client.get_executor(pure=False)
    elif executor is None or isinstance(executor, int):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
        workers = cores if executor is None else executor
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield executor
