"""The evaluation that closes a training run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any


def closing_evaluation(env: Any, instances: int | None, folder: Path) -> Callable[[], object]:
    """Refuses now what would fail at the end, and returns what evaluates the run's checkpoint."""
    if instances == 0:
        return lambda: None
    given: dict[str, Any] = {"instances": instances, "run_dir": str(folder / "evaluation")}
    checkpoint = str(folder / "checkpoint")
    if env.problem == "mmg":
        from evaluate.mmg.run import evaluate as evaluate_microgrids
        from evaluate.mmg.settings import MicrogridEvaluationSettings

        own = MicrogridEvaluationSettings(env, checkpoint, **given)
        return lambda: evaluate_microgrids(own, spare=True)
    from evaluate.benchmark import benchmark_for
    from evaluate.reference_file import stored_references
    from evaluate.run import evaluate
    from evaluate.settings import EvaluationSettings

    settings = EvaluationSettings(env, checkpoint, **given)
    stored_references(settings, benchmark_for(settings))
    return lambda: evaluate(settings, spare=True)
