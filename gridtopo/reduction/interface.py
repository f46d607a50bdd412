"""What a problem supplies to the learner and to decoding."""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeVar

from gridtopo.arrays import BoolArray, FloatArray, IntArray

Array = TypeVar("Array")  # numpy arrays from a problem, torch tensors inside a learner
View = Literal["physics", "raw"]


class Graphs(NamedTuple, Generic[Array]):
    """A batch of states as graphs of bus nodes and branch nodes, laid end to end."""

    bus: Array  # (bus nodes, features)
    branch: Array  # (branch nodes, features)
    ends: Array  # (branch nodes, 2), rows of `bus`
    action: Array  # (branch nodes,), the action that a node stands for; -1 for none
    cost: Array  # (branch nodes,), that action's step cost, in units of `scale`
    bus_count: Array  # (batch,)
    branch_count: Array  # (batch,)
    scale: Array  # (batch,), the size of a typical decision, as a step cost


class Reduction(Protocol):
    """A batch of instances, each part of the way from all closed to a finished topology."""

    def __len__(self) -> int: ...

    @property
    def n_actions(self) -> int: ...

    @property
    def closed(self) -> BoolArray:
        """The topologies, (batch, elements)."""

    @property
    def cost_so_far(self) -> FloatArray:
        """The sum of step costs, (batch,)."""

    def step_costs(self) -> FloatArray:
        """What each action costs at once, (batch, actions); inf where it is illegal."""

    def graphs(self, view: View) -> Graphs:
        """Features for an evaluation network. Each instance with a legal action has a node."""

    def step(self, actions: IntArray) -> FloatArray:
        """Take one action per instance; returns its cost, or inf and no change if illegal."""

    def forbid(self, actions: BoolArray) -> None:
        """Make these actions, (batch, actions), illegal from now on."""

    def take(self, rows: IntArray) -> Self:
        """An independent copy of these instances."""

    def outcome(self) -> tuple[FloatArray, FloatArray]:
        """The scorer's objective and excess over the limits, each (batch,); inf if unfinished."""


Policy = Callable[[Reduction], FloatArray]  # cost to go, (batch, actions); inf for "never"


class Guide(Protocol):
    """A search that follows one batch of episodes and tells a learner what it finds."""

    def regrets(self, graphs: Graphs) -> FloatArray:
        """Per branch node: how much worse the best result found gets if it opens, as `cost`."""
