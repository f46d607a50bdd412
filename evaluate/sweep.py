"""Sweeps: what each job does around its task, and what the submitting command shows."""

import os
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from gridtopo.cores import granted_cores
from gridtopo.errors import InputError
from gridtopo.terminal import tell

OUTCOME = "outcome"  # a job's file: its exit status, and its settings
JOB_LOST = 1  # the exit status if a job ended without an outcome
_CHATTER = {  # submitit writes its warnings to both logs
    ".out": re.compile(r"submitit [A-Z]+ |\s*$"),
    ".err": re.compile(r"submitit WARNING .* Bypassing|\s*$"),
}


@contextmanager
def as_job(config: DictConfig, visible_gpus: str | None) -> Iterator[Callable[[int], None]]:
    """Yields `report(status)`. A job that raised instead would take its siblings' news with it."""
    own = HydraConfig.get()
    if config.run_dir is not None and not OmegaConf.is_interpolation(config, "run_dir"):
        config.runs, config.run_dir = config.run_dir, None  # jobs cannot share one folder
    title, folder = " ".join(own.overrides.task), Path(own.runtime.output_dir)

    def report(status: int) -> None:
        (folder / OUTCOME).write_text(f"{status} {title}")

    with ExitStack() as stack:
        if os.environ.get("SUBMITIT_EXECUTOR") == "local":
            # This executor hides the GPUs unless it is told their number, and starts all at once.
            if own.launcher.get("gpus_per_node") is None:
                del os.environ["CUDA_VISIBLE_DEVICES"]
                os.environ.update(
                    {"CUDA_VISIBLE_DEVICES": visible_gpus} if visible_gpus is not None else {}
                )
            cores, threads = granted_cores(), config.get("threads", 1)
            each = (threads or cores) if isinstance(threads, int) else 1
            stack.callback(_free_slot(folder.parent, max(1, cores // each)).release)
        tell(f"Job {own.job.num}: {title}")
        yield report


def _free_slot(folder: Path, slots: int) -> FileLock:
    for lock in cycle([FileLock(folder / f".slot-{slot}") for slot in range(slots)]):
        with suppress(Timeout):
            lock.acquire(blocking=False)
            break
        time.sleep(0.5 / slots)
    return lock


class _Relay(threading.Thread):
    """Prints what the jobs write to their logs, as it comes."""

    def __init__(self, folder: Path) -> None:
        super().__init__(daemon=True)
        self.folder, self.over = folder, threading.Event()
        self._read: dict[Path, int] = {}

    def run(self) -> None:
        while not self.over.wait(1.0):
            self.catch_up()

    def catch_up(self) -> None:
        for log in sorted(self.folder.glob("logs/*/*_log.[oe][ur][tr]")):
            with suppress(OSError), log.open("rb") as file:
                file.seek(self._read.get(log, 0))
                whole, newline, _ = file.read().rpartition(b"\n")
                self._read[log] = self._read.get(log, 0) + len(whole + newline)
                stream = sys.stdout if log.suffix == ".out" else sys.stderr
                for line in whole.decode(errors="replace").splitlines():
                    if not _CHATTER[log.suffix].match(line):
                        print(f"[{log.parent.name}] {line}", file=stream, flush=True)


_relays: list[_Relay] = []  # here, since Hydra sends its callbacks to the jobs
_launchers: list[str] = []


class Watcher(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _launchers.append(config.hydra.launcher._target_)
        _relays.append(_Relay(Path(config.hydra.sweep.dir)))
        _relays[-1].start()
        tell(f"The jobs' logs go to {_relays[-1].folder}.")


def supervise(app: Callable[[], None]) -> int:
    """Run a Hydra application. If it was a sweep, returns the worst status of its jobs."""
    status = 0
    try:
        app()
    except RuntimeError as error:
        if not _relays:
            raise
        status = _lost(error)
    finally:
        relay = _relays.pop() if _relays else None
        if relay:
            relay.over.set()
            relay.join()
            relay.catch_up()
    for path in sorted(relay.folder.glob(f"*/{OUTCOME}")) if relay else ():
        code, _, title = path.read_text().partition(" ")
        tell(f"{'done' if code == '0' else f'failed with status {code}'}: {title}")
        status = max(status, int(code))
    return status


def _lost(error: RuntimeError) -> int:
    from submitit.core.utils import FailedJobError, UncompletedJobError

    if _launchers[-1].endswith("SlurmLauncher") and not shutil.which("srun"):
        raise InputError("SLURM is not installed here; use hydra/launcher=local.") from None
    if not isinstance(error, FailedJobError | UncompletedJobError):
        raise error
    reason = str(error).strip().splitlines()[0]
    tell(f"error: a job did not finish ({reason}). Run the same command again to go on.")
    return JOB_LOST
