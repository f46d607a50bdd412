"""`python -m evaluate.references`: compute the reference optima of a test set."""

from omegaconf import DictConfig

from evaluate.hydra_app import choose_run_dir, run_app, typed
from evaluate.settings import EvaluationSettings
from gridtopo.errors import InputError


def main(config: DictConfig) -> None:
    from evaluate.benchmark import benchmark_for
    from evaluate.reference_file import FILE_NAME, compute_references, usable

    if config.env.problem == "mmg":
        raise InputError("Microgrids have no reference optima; run python -m evaluate directly.")
    settings = typed(EvaluationSettings, config)
    # The folder's name is fixed, so that the same command goes on where it stopped.
    folder = choose_run_dir(settings.run_dir or f"runs/{settings.env.name}-references", "", ())
    count = settings.instances or settings.env.instances
    known = compute_references(folder / FILE_NAME, benchmark_for(settings), count)
    kept, proved = len(usable(known)), sum(one.status == "optimal" for one in known)
    print(
        f"{folder / FILE_NAME}: {proved} proved optimal, {kept - proved} best known, "
        f"{len(known) - kept} dropped for want of a feasible answer"
    )


if __name__ == "__main__":
    run_app("references", main)
