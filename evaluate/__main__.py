from omegaconf import DictConfig

from evaluate.command import evaluate_from
from evaluate.hydra_app import run_app


def main(config: DictConfig) -> None:
    evaluate_from(config)


if __name__ == "__main__":
    run_app("evaluate", main)
