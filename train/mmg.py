"""One training run on a multi-microgrid system, from settings to checkpoint and table."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch.utils.tensorboard import SummaryWriter

from agents.checkpoint import Card
from agents.mmg.settings import DQNSettings, LyapunovSettings
from agents.policies import choose_device
from evaluate.hydra_app import choose_run_dir, typed
from evaluate.mmg.settings import MicrogridEnvSettings, MicrogridEvaluationSettings, check_counts
from gridtopo.errors import InputError
from gridtopo.terminal import progress, tell
from train.keeper import BestKeeper
from train.mmg_tasks import LearnedTask, LyapunovTask
from train.settings import RunSettings

OUTPUTS = ("checkpoint", "tensorboard", "evaluation")
LOG_PERIOD = 50  # updates


@dataclass
class _DQNAgent:
    name: str
    steps: int
    learner: DQNSettings


@dataclass
class _LyapunovAgent:
    name: str
    steps: int
    learner: LyapunovSettings


@dataclass
class _Settings(RunSettings):
    env: MicrogridEnvSettings

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(0, instances=self.instances)


@dataclass
class _DQNRun(_Settings):
    agent: _DQNAgent


@dataclass
class _LyapunovRun(_Settings):
    agent: _LyapunovAgent


def train_from(config: DictConfig, command: str) -> None:
    if config.agent.name == "switching_dqn":
        return _train(typed(_DQNRun, config), command)
    if config.agent.name == "lyapunov":
        return _train(typed(_LyapunovRun, config), command)
    raise InputError(
        f"agent={config.agent.name} is not for microgrids; use switching_dqn or lyapunov."
    )


def _train(settings: _DQNRun | _LyapunovRun, command: str) -> None:
    env, agent, began = settings.env, settings.agent, time.process_time()
    device = choose_device(settings.device)
    folder = choose_run_dir(
        settings.run_dir, f"{env.name}-{agent.name}-seed{settings.seed}", OUTPUTS
    )
    torch.set_num_threads(settings.threads)
    plant = env.plant()
    run = (settings.steps, settings.seed, device)
    task = (
        LearnedTask(plant, env, agent.learner, *run)
        if isinstance(agent, _DQNAgent)
        else LyapunovTask(plant, env, agent.learner, *run)
    )
    card = Card(
        problem=env.problem,
        architecture=task.architecture,
        feature_scaling=task.features,
        grid=Path(plant.system.name).name,
        grid_fingerprint=plant.system.fingerprint,
        command=command,
        seed=settings.seed,
        step=0,
        validation={},
        configuration={key: asdict(settings)[key] for key in ("env", "agent", "steps")},
    )
    tell(f"Training {agent.name} on {env.name}: {settings.steps} updates on {device}.")
    tell(f"Topologies: {'; '.join(plant.labels)}.")
    keeper, learner = BestKeeper(task.validate, task.key, card, folder / "checkpoint"), task.learner
    period = max(1, -(-settings.steps // settings.validations))

    with SummaryWriter(folder / "tensorboard") as log, progress("Training", settings.steps) as show:
        keeper.consider(learner.weights(), learner.step, log)
        while learner.step < settings.steps:
            losses = learner.update()
            if learner.step % LOG_PERIOD == 0:
                for name, loss in losses.items():
                    log.add_scalar(f"loss/{name}", float(loss), learner.step)
            if learner.step % period == 0 or learner.step == settings.steps:
                keeper.consider(learner.weights(), learner.step, log)
            show(learner.step, f"validation {task.key} {keeper.latest:.3f}, best {keeper.best:.3f}")
    task.finish(folder / "checkpoint")
    tell(
        f"Trained in {time.process_time() - began:.0f} s of CPU time. Validation {task.key}: "
        f"{keeper.latest:.3f} at the end, {keeper.best:.3f} at best. "
        f"Checkpoint: {folder / 'checkpoint'}"
    )
    if settings.instances != 0:
        from evaluate.mmg.run import evaluate

        checkpoint, run_dir = str(folder / "checkpoint"), str(folder / "evaluation")
        evaluate(
            MicrogridEvaluationSettings(env, checkpoint, None, settings.instances, run_dir=run_dir)
        )
