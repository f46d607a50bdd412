import shlex

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from evaluate.hydra_app import run_app, typed
from train.settings import TrainSettings


def main(config: DictConfig) -> None:
    settings = typed(TrainSettings, config)
    from train.run import train

    overrides = [word for word in HydraConfig.get().overrides.task if "run_dir=" not in word]
    train(settings, shlex.join(["python", "-m", "train", *overrides]))


if __name__ == "__main__":
    run_app("train", main)
