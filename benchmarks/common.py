"""What the benchmark scripts share."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def announce() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")


def seconds_for(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def timed_solve(*arguments: str) -> tuple[dict[str, Any], float]:
    """The first result of `python -m solve`, and the seconds from start-up to exit."""
    began, command = time.perf_counter(), [sys.executable, "-m", "solve", *arguments, "--json"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    if not ended.stdout:
        sys.exit(ended.stderr)
    return json.loads(ended.stdout)["results"][0], time.perf_counter() - began


def peak_megabytes() -> float:
    """Of this process so far; Linux counts in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
