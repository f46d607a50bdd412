"""The classical model: constant voltages behind transient reactances, loads as admittances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtopo.arrays import BoolArray, ComplexArray, FloatArray
from gridtopo.dynamics.machines import Machines
from gridtopo.dynamics.power_flow import PowerFlow, admittance, demand
from gridtopo.dynamics.simulation import Stage, swing
from gridtopo.grids.transmission import TransmissionGrid

_BOLTED_PU = -1e8j


def voltage_behind(
    reactance: FloatArray, voltage: ComplexArray, power: ComplexArray
) -> ComplexArray:
    """The internal voltage of sources that give this power at this terminal voltage."""
    return voltage + 1j * reactance * (power / voltage).conj()


@dataclass(frozen=True, eq=False)
class ClassicalModel:
    """The state is the machines' angles in radians, then their speed deviations per unit.

    A generator without a machine counts as a negative load.
    """

    grid: TransmissionGrid
    machines: Machines
    flow: PowerFlow

    @cached_property
    def emf(self) -> ComplexArray:
        flow, at = self.flow, self.machines.bus
        emf = voltage_behind(self.machines.x_transient, flow.voltage[at], flow.generation[at])
        return np.asarray(emf)

    @property
    def steady_state(self) -> FloatArray:
        return np.concatenate([np.angle(self.emf), np.zeros(len(self.emf))])

    def reduced(
        self, closed: BoolArray | None = None, served: FloatArray | None = None, fault: int = -1
    ) -> ComplexArray:
        """Kron reduction to the internal nodes, (machines, machines).

        `served` is the share of each bus's load that stays on, and `fault` a short-circuited bus.
        """
        grid, at, inner = self.grid, self.machines.bus, 1 / (1j * self.machines.x_transient)
        others = self.flow.generation.copy()
        others[at] = 0
        drawn = demand(grid) * (1 if served is None else served) - others
        shunts = drawn.conj() / np.abs(self.flow.voltage) ** 2
        shunts[at] += inner
        if fault >= 0:
            shunts[fault] += _BOLTED_PU
        closed = grid.lines.closed if closed is None else closed
        island = grid.graph.islands(closed)
        shunts[~np.isin(island, island[at])] += _BOLTED_PU  # an island without a machine is dead
        network = splu(sparse.csc_array(admittance(grid, closed) + sparse.diags_array(shunts)))
        injected = np.zeros((len(shunts), len(at)), dtype=complex)
        injected[at, np.arange(len(at))] = inner
        return np.diag(inner) - inner[:, None] * network.solve(injected)[at]

    def swing_matrix(self) -> FloatArray:
        """A in: the angles' second derivative is A times their deviation; damping is left out."""
        coupling = (self.emf[:, None] * (self.reduced() * self.emf).conj()).imag
        stiffness = coupling - np.diag(coupling.sum(axis=1))  # the slope of power by angle
        return -2 * np.pi * self.machines.nominal_hz * stiffness / self.machines.inertia[:, None]

    def stage(self, seconds: float, reduced: ComplexArray) -> Stage:
        """The swings on this network, at the mechanical power from before the disturbance."""
        machines, size, count = self.machines, np.abs(self.emf), len(self.emf)
        mechanical = self.flow.generation[machines.bus].real

        def rates(_: float, state: FloatArray) -> FloatArray:
            emf = size * np.exp(1j * state[:count])
            surplus = mechanical - (emf * (reduced @ emf).conj()).real
            return np.concatenate(
                swing(
                    state[count:], surplus, machines.inertia, machines.damping, machines.nominal_hz
                )
            )

        return Stage(seconds, rates)
