"""One training run, from settings to checkpoint and gap table."""

import time
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

from agents.checkpoint import Card
from agents.dqn import DoubleDQN
from agents.networks import weights_of
from agents.policies import choose_device, policy_from
from evaluate.benchmark import benchmark_for
from evaluate.hydra_app import choose_run_dir
from evaluate.run import evaluate, stored_references
from evaluate.settings import EvaluationSettings
from gridtopo.reduction.architecture import Architecture, view_of
from gridtopo.terminal import progress, tell
from train.keeper import BestKeeper
from train.settings import TrainSettings
from train.stop_rule import StopRule
from train.task import Task, task_for

OUTPUTS = ("checkpoint", "tensorboard", "evaluation")
LOG_PERIOD = 50  # updates


def _keeper(
    task: Task, settings: TrainSettings, architecture: Architecture, command: str, folder: Path
) -> BestKeeper:
    validate, given = task.validator(), asdict(settings)
    card = Card(
        problem=settings.env.problem,
        architecture=architecture,
        feature_scaling=task.features(architecture.view)[0],
        grid=task.grid,
        grid_fingerprint=task.fingerprint,
        command=command,
        seed=settings.seed,
        step=0,
        validation={},
        configuration={key: given[key] for key in ("env", "agent", "steps")} | task.knowledge(),
    )
    return BestKeeper(
        lambda weights: validate(policy_from(architecture, weights)),
        "mean_gap_percent",
        card,
        folder,
    )


def _learner(task: Task, settings: TrainSettings, device: torch.device) -> DoubleDQN:
    network = settings.agent.network
    _, bus_features, branch_features = task.features(view_of(network.kind))
    architecture = Architecture(
        *(network.kind, network.width, network.rounds, bus_features, branch_features),
        actions=task.n_actions if network.identity else 0,
        overview=network.overview if network.identity and task.n_actions else 0,
    )
    return DoubleDQN(architecture, settings.agent.learner, settings.seed, device)


def train(settings: TrainSettings, command: str) -> Path:
    """Returns the checkpoint's folder."""
    agent, began = settings.agent, time.perf_counter()
    device = choose_device(settings.device)
    name = f"{settings.env.name}-{agent.name}-seed{settings.seed}"
    folder = choose_run_dir(settings.run_dir, name, OUTPUTS)
    torch.set_num_threads(settings.threads)
    task = task_for(settings)
    learner, closing = _learner(task, settings, device), None
    if settings.instances != 0:
        run_dir = str(folder / "evaluation")
        closing = EvaluationSettings(settings.env, instances=settings.instances, run_dir=run_dir)
        stored_references(closing, benchmark_for(closing))  # refuse now what would fail at the end
    tell(f"Training {agent.name} on {settings.env.name}: {settings.steps} updates on {device}.")
    keeper = _keeper(task, settings, learner.architecture, command, folder / "checkpoint")
    stop_rule = None if agent.stop_share is None else StopRule(agent.stop_share)
    period = max(1, -(-settings.steps // settings.validations))

    with SummaryWriter(folder / "tensorboard") as log, progress("Training", settings.steps) as show:
        keeper.consider(weights_of(learner.network), learner.step, log)
        for report in learner.learn(
            task.environments(agent.episodes, settings.seed), settings.steps
        ):
            if report.played is not None:
                if stop_rule:
                    stop_rule.record(task.matches_classical(report.played.reduction))
                    if stop_rule.met:
                        break
                continue
            if report.step % LOG_PERIOD == 0:
                scalars = {f"loss/{name}": float(loss) for name, loss in report.losses.items()}
                scalars["epsilon"] = report.epsilon
                if stop_rule:
                    scalars["share_matching_classical"] = stop_rule.share
                for tag, value in scalars.items():
                    log.add_scalar(tag, value, report.step)
            if report.step % period == 0:
                keeper.consider(weights_of(learner.network), learner.step, log)
            show(report.step, f"validation gap {keeper.latest:.3f}%, best {keeper.best:.3f}%")
        if learner.step % period:
            keeper.consider(weights_of(learner.network), learner.step, log)

    if stop_rule:
        verdict = "met" if stop_rule.met else "not met"
        tell(f"The stop rule was {verdict} in {stop_rule.episodes} episodes.")
    tell(
        f"Trained for {time.perf_counter() - began:.0f} s. Validation gap: {keeper.latest:.4f}% at "
        f"the end, {keeper.best:.4f}% at best. Checkpoint: {folder / 'checkpoint'}"
    )
    if closing:
        evaluate(replace(closing, checkpoint=str(folder / "checkpoint")))
    return folder / "checkpoint"
