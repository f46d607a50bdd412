"""What the Hydra commands share: typed settings, plain errors and a run folder."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NoReturn, TypeVar, cast

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gridtopo.errors import InputError
from gridtopo.terminal import status_of

Settings = TypeVar("Settings")

_claimed: list[Path] = []  # folders that this run made


def run_app(config_name: str, task: Callable[[DictConfig], None]) -> NoReturn:
    @contextmanager
    def plain_errors() -> Iterator[None]:
        try:
            yield
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(f"{_one_line(error)} (--help lists the settings)") from None

    def job(config: DictConfig) -> None:
        # Leaving from here keeps Hydra from adding a message of its own.
        status = status_of(plain_errors()(lambda: task(config)))
        while _claimed:
            with suppress(OSError):
                _claimed.pop().rmdir()  # only if nothing was written
        if status:
            sys.exit(status)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra turns every error into status 1
    job.__module__ = task.__module__
    app = hydra.main("pkg://conf", config_name, version_base="1.3")(job)
    sys.exit(status_of(plain_errors()(app)))


def _one_line(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].partition("See https")[0]
    if isinstance(error, OmegaConfBaseException):
        text = f"{error.full_key}: {text.splitlines()[0]}"
    return " ".join(text.split()) or _one_line(cast(Exception, error.__cause__))


def typed(schema: type[Settings], config: DictConfig) -> Settings:
    """The configuration as a dataclass. A wrong type or an unknown key is an error."""
    values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return cast(
        Settings, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), values))
    )


def choose_run_dir(asked: str | None, name: str, outputs: tuple[str, ...]) -> Path:
    """A folder in which `outputs` would replace nothing: the one asked for, or a new one."""
    folder = Path("runs" if asked is None else asked)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"run_dir={folder}: cannot write into {nearest}; pick another folder.")
    if asked is None:
        # Making the folder at once keeps two runs from choosing the same.
        _claim(folder)
        names = (folder / (f"{name}-{n}" if n > 1 else name) for n in count(1))
        return next(filter(_claim, names))
    if taken := [output for output in outputs if os.path.lexists(folder / output)]:
        raise InputError(f"run_dir={folder} already holds {taken[0]}; pick another folder.")
    return folder


def _claim(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True)
    except FileExistsError:
        return False
    _claimed.append(folder)
    return True
