"""Where a campaign keeps what it derived from its trials, and how to read that without torch."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from itertools import accumulate

from gpsnap_torch.campaign.cache import Cache
from gpsnap_torch.campaign.store import Row, Store
from gpsnap_torch.config.changes import STOPPING_KEYS
from gpsnap_torch.merit.assessment import Assessment
from gpsnap_torch.merit.findings import Finding

_FOLDER = "cache"


def open_cache(store: Store) -> Cache:
    """The cache for the store's present set-up. When to stop, and how logs are read and shown, are no part of it."""
    if store.path is None:
        return Cache()
    with store.transaction():
        settings, arrays = store.settings(), store.arrays()
    config = _without(settings["config"], ["log", "specification", "units"])
    config["learning"] = _without(config["learning"], STOPPING_KEYS)
    scope = hashlib.sha256(json.dumps(_without(settings, ["asked", "finished"]) | {"config": config}).encode())
    for array in arrays.values():
        scope.update(array.tobytes())
    return Cache(store.path.with_name(_FOLDER), scope.hexdigest())


def histories(rows: Iterable[Row]) -> list[str]:
    """For each trial that was told, a digest of it and of all before it."""
    digests = (row.digest for row in rows if row.told)
    return list(accumulate(digests, lambda past, row: hashlib.sha256((past + row).encode()).hexdigest()))


def cached_assessment(store: Store) -> Assessment | None:
    """What `Campaign.assess` would return, if the cache holds it; an empty one before the first trial."""
    with store.transaction():
        told, cache = histories(store.rows()), open_cache(store)
    return recall_assessment(cache, told[-1]) if told else Assessment()


def recall_assessment(cache: Cache, history: str) -> Assessment | None:
    if (entry := cache.get("assessment", history)) is None:
        return None
    pairs = [(entry[f"error_{k}"], entry[f"reference_{j}"]) for k, j in enumerate(entry["references"])]
    findings = entry["summary"]["findings"] and [Finding(**finding) for finding in entry["summary"]["findings"]]
    return Assessment(**entry["summary"] | {"traces": pairs, "findings": findings})


def keep_assessment(cache: Cache, history: str, assessment: Assessment) -> None:
    """Traces that follow the same reference share one copy of it."""
    first: dict[int, int] = {}
    references = [first.setdefault(id(reference), k) for k, (_, reference) in enumerate(assessment.traces)]
    entry = {"summary": asdict(replace(assessment, traces=[])), "references": references}
    errors = {f"error_{k}": error for k, (error, _) in enumerate(assessment.traces)}
    cache.put("assessment", history, entry | errors | {f"reference_{k}": assessment.traces[k][1] for k in references})


def _without(table: dict, keys: Iterable[str]) -> dict:
    return {key: value for key, value in table.items() if key not in keys}
