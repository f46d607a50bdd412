"""The outcome of an evaluation, as a table and as files."""

import csv
import io
import json
from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from rich import box
from rich.table import Table

from evaluate.benchmark import Benchmark, Reference, Trial
from evaluate.gaps import Summary, summarise
from gridtopo.arrays import FloatArray
from gridtopo.grids.cells import spreadsheet_safe

FORMAT_VERSION = 1  # of results.csv and summary.json together


def text_table(cells: list[list[str]]) -> Table:
    header, *rows = cells
    table = Table(box=box.SIMPLE_HEAD, padding=0, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    return table


@dataclass(frozen=True, eq=False)
class Results:
    benchmark: Benchmark
    references: list[Reference]
    dropped: int
    trials: dict[str, list[Trial]]
    gaps: dict[str, FloatArray]

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        return {name: summarise(trials, self.gaps[name]) for name, trials in self.trials.items()}

    @property
    def proved(self) -> int:
        return sum(reference.status == "optimal" for reference in self.references)

    @property
    def solvers(self) -> dict[str, int]:
        return dict(Counter(reference.solver for reference in self.references))

    @property
    def caption(self) -> str:
        count = len(self.references)
        basis = f"{self.proved} proved optima" + (
            f" and {count - self.proved} best known answers" if self.proved < count else ""
        )
        return f"{self.benchmark.name}: gaps in % to {basis} ({', '.join(self.solvers)})"

    def rows(self) -> list[list[str]]:
        """The gap table as text, header first."""
        matched = "Optimal" if self.proved == len(self.references) else "Matched"
        rows = [["Method", "Mean", "95% interval", "95th", "Worst", matched, "Feasible", "ms"]]
        for name, one in self.summaries.items():
            rows.append(
                [
                    *(name, f"{one.mean_gap:.4f}", "{:.3f}-{:.3f}".format(*one.interval)),
                    *(f"{one.p95_gap:.2f}", f"{one.worst_gap:.2f}", f"{one.share_optimal:.1%}"),
                    f"{one.share_feasible:.2%}" if one.infeasible else "all",
                    f"{1000 * one.mean_seconds:.2f}",
                ]
            )
        return rows

    def footnotes(self) -> list[str]:
        return [
            f"{name}: {one.infeasible} infeasible, each counted as a gap of 100%"
            + (f"; the others average {rest:.4f}%." if rest is not None else ".")
            for name, one in self.summaries.items()
            for rest in [one.mean_gap_if_feasible]
            if one.infeasible
        ]

    def table(self) -> Table:
        return text_table(self.rows())

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text)
        columns = "instance method objective reference reference_status gap_percent feasible"
        writer.writerow([*columns.split(), "seconds", "solver", "open"])
        for row, reference in enumerate(self.references):
            for name, trials in self.trials.items():
                trial = trials[row]
                writer.writerow(
                    [
                        *(reference.instance, spreadsheet_safe(name), f"{trial.objective:.10g}"),
                        *(reference.objective, reference.status, f"{self.gaps[name][row]:.6f}"),
                        *(int(trial.feasible), f"{trial.seconds:.6f}", trial.solver or ""),
                        spreadsheet_safe("; ".join(trial.open)),
                    ]
                )
        return text.getvalue()

    def as_json(self) -> str:
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "env": self.benchmark.name,
            "objective": self.benchmark.objective,
            "test_set": self.benchmark.identity(),
            "instances": len(self.references),
            "references": {"proved": self.proved, "dropped": self.dropped, "solvers": self.solvers},
            "checkpoint": self.benchmark.agent(),
            "gap_unit": "percent",
            "methods": {name: asdict(one) for name, one in self.summaries.items()},
        }
        return json.dumps(summary, indent=2) + "\n"
