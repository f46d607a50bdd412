from omegaconf import DictConfig

from evaluate.hydra_app import run_app, typed
from evaluate.settings import EvaluationSettings


def main(config: DictConfig) -> None:
    if config.env.problem == "mmg":
        from evaluate.mmg.run import evaluate_from

        evaluate_from(config)
        return
    settings = typed(EvaluationSettings, config)
    from evaluate.run import evaluate

    evaluate(settings)


if __name__ == "__main__":
    run_app("evaluate", main)
