"""One evaluation, from settings to files."""

from pathlib import Path

import numpy as np

from evaluate.benchmark import Benchmark, Reference, benchmark_for
from evaluate.gaps import TOLERANCE, gap_percent
from evaluate.hydra_app import choose_run_dir
from evaluate.reference_file import (
    FILE_NAME,
    compute_references,
    read_references,
    shipped_references,
    usable,
)
from evaluate.report import render_report
from evaluate.results import Results
from evaluate.settings import EvaluationSettings
from gridtopo.errors import InputError
from gridtopo.grids.disk import write_new
from gridtopo.terminal import console, progress, tell

OUTPUTS = ("results.csv", "summary.json", "report.html")


def stored_references(settings: EvaluationSettings, benchmark: Benchmark) -> list[Reference] | None:
    """The stored references for this test set, checked by the scorer; None if there are none."""
    count, asked = settings.instances or settings.env.instances, settings.references
    path = Path(asked) if asked else shipped_references(benchmark.name)
    path = path / FILE_NAME if path.is_dir() else path
    known = read_references(path, benchmark) if asked or path.exists() else None
    if asked and known is None:
        raise InputError(f"{path}: these references are for another grid or other scenarios.")
    if known is None:
        return None
    if len(usable(known)) < count:
        raise InputError(
            f"instances={count}: only {len(usable(known))} have a stored reference. Ask for fewer, "
            "or compute more with python -m evaluate.references and pass references=FILE."
        )
    known = known[: known.index(usable(known)[count - 1]) + 1]
    for one in usable(known):
        objective, feasible = benchmark.rescore(one.instance, one.open)
        if not feasible or not np.isclose(objective, one.objective or 0, rtol=TOLERANCE / 100):
            raise InputError(
                f"{path}: instance {one.instance} scores {objective:.6f} here, not "
                f"{one.objective}; recompute the file with python -m evaluate.references."
            )
    return known


def evaluate(settings: EvaluationSettings) -> Results:
    """Run every method on the test set, print the gap table and write the files."""
    methods = list(
        dict.fromkeys(settings.env.methods if settings.methods is None else settings.methods)
    )
    if not methods:
        raise InputError("methods=[] is empty; name at least one, as in methods=[learned].")
    folder = choose_run_dir(settings.run_dir, f"{settings.env.name}-evaluation", OUTPUTS)
    benchmark = benchmark_for(settings)
    for method in methods:
        benchmark.check(method)
    known = stored_references(settings, benchmark)
    if known is None:
        count = settings.instances or settings.env.instances
        tell(f"No stored optima fit this test set; computing {count} into {folder / FILE_NAME}.")
        known = compute_references(folder / FILE_NAME, benchmark, count)
    references, trials, gaps = usable(known), {}, {}
    with progress("Evaluating", len(methods) * len(references)) as show:
        for done, method in enumerate(methods):
            show(done * len(references), method)
            run, found = benchmark.runner(method), []
            for reference in references:
                found.append(run(reference.instance))
                show(done * len(references) + len(found), method)
            trials[method], pairs = found, zip(found, references, strict=True)
            gaps[method] = np.array([gap_percent(method, *pair) for pair in pairs])
    results = Results(benchmark, references, len(known) - len(references), trials, gaps)

    texts = (results.as_csv(), results.as_json(), render_report(results))
    publish(folder, texts, results.caption, results.table(), *results.footnotes())
    return results


def publish(folder: Path, texts: tuple[str, ...], *shown: object) -> None:
    """Write the `OUTPUTS`, and print the table."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in zip(OUTPUTS, texts, strict=True):
        write_new(folder / name, text.encode())
    out = console()
    out.print(*shown, sep="\n")
    out.print(f"Report: {folder / 'report.html'}", soft_wrap=True)
