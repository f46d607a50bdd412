"""Reference optima on disk: JSON lines, a header and then one instance per line."""

import json
from dataclasses import asdict
from pathlib import Path

from evaluate.benchmark import Benchmark, Reference
from gridtopo.errors import InputError
from gridtopo.grids.disk import read_bytes
from gridtopo.terminal import progress

FORMAT_VERSION = 1
FILE_NAME = "references.jsonl"
MAX_DROPPED = 50  # in a row, before a test set is given up


def shipped_references(name: str) -> Path:
    return Path(__file__).parent / "optima" / f"{name}.jsonl"


def _header(benchmark: Benchmark) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **benchmark.identity()})


def _line(reference: Reference) -> str:
    fields = asdict(reference)
    rounded = {key: float(f"{v:.10g}") for key, v in fields.items() if isinstance(v, float)}
    return json.dumps(fields | rounded, separators=(",", ":")) + "\n"


def usable(references: list[Reference]) -> list[Reference]:
    """Instances without a known feasible answer are not part of the test set."""
    return [reference for reference in references if reference.objective is not None]


def read_references(path: Path, benchmark: Benchmark) -> list[Reference] | None:
    """All complete lines, or None if the file is about other instances."""
    try:
        header, *lines, _unfinished = read_bytes(path).decode().split("\n")
        if (version := json.loads(header)["format_version"]) != FORMAT_VERSION:
            raise InputError(f"{path}: format_version {version!r} is unknown; upgrade gridtopo.")
        if json.loads(header) != json.loads(_header(benchmark)):
            return None
        return [Reference(**json.loads(line)) for line in lines]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged ({error}); compute it again.") from None


def compute_references(path: Path, benchmark: Benchmark, count: int) -> list[Reference]:
    """Solve instances in turn until `count` are usable, going on from what `path` holds."""
    known = read_references(path, benchmark) if path.exists() else []
    if known is None:
        raise InputError(f"{path}: these references are for other instances; pick another run_dir.")
    with progress("Reference optima", count) as show:
        while (done := len(usable(known))) < count:
            if len(known) >= MAX_DROPPED and not usable(known[-MAX_DROPPED:]):
                raise InputError(
                    f"{MAX_DROPPED} scenarios in a row have no known feasible answer; "
                    "ease env.scenarios or the grid's limits."
                )
            show(done, f"{done} of {count}")
            known.append(benchmark.solve_reference(len(known)))
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".new")
            draft.write_text(_header(benchmark) + "\n" + "".join(map(_line, known)))
            draft.replace(path)
    return known
