"""How the benchmarks measure time and memory."""

import logging
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
import numpy as np
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits


def best_time(run: Callable[[], Any], repeats: int = 3, threads: Any = None) -> tuple[float, Any]:
    """Return the shortest time over the repeats and thread settings, and that run's result."""
    best: tuple[float, Any] = np.inf, None
    for count in threads or sorted({1, CPU_COUNT}):
        with threadpool_limits(count), dask.config.set(num_workers=count):
            for _ in range(repeats):
                started = time.perf_counter()
                result = run()
                if (seconds := time.perf_counter() - started) < best[0]:
                    best = seconds, result
    return best


@contextmanager
def cluster(workers: int, **options: Any) -> Iterator[Client]:
    """Open a client on one-thread worker processes, which have imported the package."""
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **quiet, **options) as local,
        Client(local) as client,
    ):
        client.run(lambda: __import__("dfwlearn").__version__)
        yield client


def row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


class PeakMemory:
    """Watches the resident memory of this process; `peak` and `start` are in bytes."""

    def __enter__(self) -> "PeakMemory":
        self._process, self._done = psutil.Process(), threading.Event()
        self.start = self.peak = self._process.memory_info().rss
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.005):
            self.peak = max(self.peak, self._process.memory_info().rss)

    def __exit__(self, *_: Any) -> None:
        self._done.set()
        self._thread.join()


def run_parts(*parts: Callable[[], Any]) -> None:
    """Run the parts that the command line names, or all, each in a process of its own."""
    named = [part for part in parts if part.__name__ in sys.argv[1:]]
    if unknown := set(sys.argv[1:]) - {part.__name__ for part in parts}:
        sys.exit(f"No part is called {unknown.pop()}: {', '.join(p.__name__ for p in parts)}.")
    if len(named) == 1:
        named[0]()
        return
    for part in named or parts:
        subprocess.run([sys.executable, sys.argv[0], part.__name__], check=True)
