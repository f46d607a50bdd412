"""The rows of an evaluation: each method, with each checkpoint that it can use."""

import glob
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.checkpoint import CARD, Checkpoint, load_checkpoint, shipped_checkpoints
from evaluate.run_folder import flattened
from gridtopo.errors import InputError, some_of
from gridtopo.terminal import tell

# The rest of a card's `env` either decides no weight, or reaches the learner through `agent`.
_TRAINED_ON = ("scenarios", "rules", "faults", "timing")


@dataclass(frozen=True)
class Entry:
    name: str
    group: str  # the entries of a group differ by their seed alone
    method: str
    checkpoint: str | None = None  # None for the shipped one, or for none at all


def listed_methods(asked: Sequence[str]) -> list[str]:
    if not asked:
        raise InputError("methods=[] is empty; name at least one, as in methods=[learned].")
    return list(dict.fromkeys(asked))


def _matches(where: str) -> list[Path] | None:
    """The runs that a pattern or a folder of runs stands for; None if it names one checkpoint."""

    def has_card(folder: Path) -> bool:
        return any((folder / within / CARD).exists() for within in ("", "checkpoint"))

    if has_card(Path(where)) or where in shipped_checkpoints():
        return None
    found = Path(where).iterdir() if Path(where).is_dir() else map(Path, glob.glob(where))  # noqa: PTH207
    return sorted(filter(has_card, found)) or None


def find_checkpoints(asked: Any, check: Callable[[str], object]) -> list[Checkpoint]:
    """`check` raises for another problem's. One that is named is refused, and one found skipped."""
    if asked is not None and (isinstance(asked, dict) or asked == []):
        raise InputError(f"checkpoint={asked}: give a folder, a pattern, or a list of them.")
    places: list[str] = []
    for where in map(str, [] if asked is None else asked if isinstance(asked, list) else [asked]):
        if (matches := _matches(where)) is None:
            check(where)
            places.append(where)
            continue
        refusals = {}
        for match in map(str, matches):
            load_checkpoint(match)  # a damaged one is not to be passed over
            try:
                check(match)
                places.append(match)
            except InputError as error:
                refusals[match] = error
        if len(refusals) == len(matches):
            raise next(iter(refusals.values()))
        if refusals:
            tell(f"note: skipping {some_of(refusals)}, trained for another problem.")
    # A copy is no second seed.
    loaded = [load_checkpoint(place) for place in places]
    return list({(one.digest, one.card.command): one for one in loaded}.values())


def _training(checkpoint: Checkpoint) -> dict[str, Any]:
    try:
        stored = checkpoint.card.configuration
        env = {key: stored["env"][key] for key in _TRAINED_ON if key in stored["env"]}
        agent = {"name": "agent"} | stored["agent"] | {"steps": stored["steps"]}
        return flattened({"agent": agent, "env": env | {"grid": checkpoint.card.grid}})
    except (KeyError, TypeError):
        raise checkpoint.damaged("its card does not say how it was trained") from None


def _labels(checkpoints: Sequence[Checkpoint]) -> list[str]:
    """Each one's agent, and the settings in which it differs from the first of that agent."""
    trainings, labels = [_training(one) for one in checkpoints], []
    for own in trainings:
        first = next(one for one in trainings if one["agent.name"] == own["agent.name"])
        changed = [key for key, value in own.items() if first.get(key, value) != value]
        changes = [f"{key.rpartition('.')[2]}={own[key]}" for key in changed]
        labels.append(" ".join([own["agent.name"], *changes]))
    return labels


def entries_for(
    methods: Sequence[str],
    checkpoints: Sequence[Checkpoint],
    uses: Callable[[str, Checkpoint], bool],
) -> list[Entry]:
    entries: list[Entry] = []
    for method in methods:
        own = [one for one in checkpoints if uses(method, one)]
        if len(own) < 2:
            short = Path(method).name  # of FILE.py:NAME
            name = short if [Path(one).name for one in methods].count(short) == 1 else method
            entries.append(Entry(name, name, method, str(own[0].folder) if own else None))
            continue
        labels = _labels(own)
        for label, one in sorted(zip(labels, own, strict=True), key=lambda x: labels.index(x[0])):
            name = f"{method} ({label}, seed {one.card.seed})"
            repeats = sum(entry.name.startswith(name) for entry in entries)
            name += f" #{repeats + 1}" if repeats else ""
            entries.append(Entry(name, f"{method} ({label})", method, str(one.folder)))
    return entries
