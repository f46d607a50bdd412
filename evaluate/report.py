"""The self-contained HTML report."""

import base64
import io

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from evaluate.gaps import TOLERANCE
from evaluate.results import Results


def embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _gap_figure(results: Results) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots()
    worst = max(1.0, *(gaps.max() for gaps in results.gaps.values()))
    levels = np.geomspace(TOLERANCE, 1.5 * worst, 400)
    for name, gaps in results.gaps.items():
        axes.plot(levels, 100 * (gaps <= levels[:, None]).mean(axis=1), label=name, linewidth=1.8)
    axes.set(xscale="log", xlabel="Gap, %", ylabel="Instances within that gap, %", ylim=(-2, 102))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _time_figure(results: Results) -> Figure:
    figure = Figure((9, 1.2 + 0.35 * len(results.trials)), layout="constrained")
    axes = figure.subplots()
    times = [[max(1000 * one.seconds, 1e-4) for one in own] for own in results.trials.values()]
    axes.boxplot(
        times,
        tick_labels=list(results.trials),
        orientation="horizontal",
        whis=(5, 95),
        flierprops={"marker": ".", "markersize": 3, "alpha": 0.4},
    )
    axes.set(xscale="log", xlabel="Time per instance, ms (whiskers: 5th and 95th percentile)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    return figure


def render_report(results: Results) -> str:
    method = next(iter(results.gaps))
    row = int(results.gaps[method].argmax())
    reference, trial = results.references[row], results.trials[method][row]
    label = "Optimum" if reference.status == "optimal" else "Best known"
    answers = {
        f"{label}: {reference.objective:.2f}": reference.open,
        f"{method}: {trial.objective:.2f}" + ("" if trial.feasible else ", infeasible"): trial.open,
    }
    templates = Environment(loader=PackageLoader("evaluate", "."), autoescape=True)
    return templates.get_template("report.html.j2").render(
        results=results,
        agent=results.benchmark.agent(),
        gaps=embedded(_gap_figure(results)),
        times=embedded(_time_figure(results)),
        drawing=embedded(results.benchmark.figure(reference.instance, answers)),
        method=method,
        instance=reference.instance,
    )
