"""How many processor cores this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

_QUOTA = Path("/sys/fs/cgroup/cpu.max")
# By SLURM, Grid Engine, PBS and LSF. Not all clusters enforce them by affinity.
_GRANTS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC")


def granted_cores() -> int:
    """The least of what the affinity, a scheduler and a container allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += [int(text) for name in _GRANTS if (text := os.environ.get(name, "")).isdecimal()]
    with suppress(OSError, ValueError):  # no container, or no quota
        quota, period = map(int, _QUOTA.read_text().split())
        limits.append(math.ceil(quota / period))
    return max(1, min(limits))
