import shlex

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from evaluate.hydra_app import run_app, typed
from gridtopo.errors import InputError
from train.settings import TrainSettings


def main(config: DictConfig) -> None:
    overrides = [word for word in HydraConfig.get().overrides.task if "run_dir=" not in word]
    command = shlex.join(["python", "-m", "train", *overrides])
    if config.env.problem == "mmg":
        from train.mmg import train_from

        return train_from(config, command)
    if "network" not in config.agent:
        raise InputError(f"agent={config.agent.name} is for microgrids; choose env=mmg10.")
    settings = typed(TrainSettings, config)
    from train.run import train

    train(settings, command)


if __name__ == "__main__":
    run_app("train", main)
