"""How the benchmark measures time."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Clock:
    """CPU time on one thread, which other programs disturb least; or with `wall`, the wall clock on all cores."""

    device: str
    wall: bool

    def limit_threads(self) -> None:
        """Ours, and those of the commands that we start."""
        if not self.wall:
            torch.set_num_threads(1)
            os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"))

    def now(self) -> float:
        """Seconds, with those of commands that have ended. Windows counts CPU time too coarsely, and not theirs."""
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        if self.wall or os.name == "nt":
            return time.perf_counter()
        return time.process_time() + os.times().children_user + os.times().children_system

    def timed(self, work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
        """The least time of a few runs, and the result."""
        times = []
        for _ in range(repeats):
            start, result = self.now(), work()
            times.append(self.now() - start)
        return min(times), result

    def in_turns(self, *contenders: Callable[[], Any]) -> list[tuple[float, Any]]:
        """`timed` for each, taking turns so that a busy spell of the machine falls on all alike."""
        best = [self.timed(work, 2) for work in contenders]
        for _ in range(4):
            best = [(min(least, self.timed(work, 2)[0]), y) for work, (least, y) in zip(contenders, best, strict=True)]
        return best
