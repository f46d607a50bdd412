"""The dynamic model in numbers: steady states, the jump at a switching, and linearisations."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.dynamics.power_flow import power_flow
from gridtopo.transition.controls import Controls
from gridtopo.transition.devices import Devices
from gridtopo.transition.equations import Equations
from gridtopo.transition.limits import Breach, Limits
from gridtopo.transition.metric import Outputs
from gridtopo.transition.options import Options
from gridtopo.transition.static import NO_SOLUTION, held_limits, tolerated_ends
from gridtopo.transition.symbols import Quick
from gridtopo.transition.task import START, Task, Topology

_LEAST_DECAY = 1e-3  # per second; anything slower does not count as stable


@dataclass(frozen=True, eq=False)
class Instant:
    """The grid at one state. `limited` has a meaning only if that is steady."""

    state: FloatArray
    closed: BoolArray
    voltage: FloatArray  # real parts, then imaginary ones
    outputs: FloatArray
    limited: FloatArray
    machine_power: FloatArray


@dataclass(frozen=True, eq=False)
class Slopes:
    """Of an instant's quantities, by its state."""

    outputs: FloatArray
    limited: FloatArray
    machine_power: FloatArray


class Model:
    """With the voltages solved for, the equations are an ordinary differential equation."""

    def __init__(self, task: Task, devices: Devices, options: Options) -> None:
        devices.check(task.grid)
        self.controls = Controls(task.grid, devices)
        self.task, self.devices = replace(task, grid=self.controls.grid), devices
        self.watched = Outputs.of(task.grid, options.watch, devices.sources)
        self.equations = own = Equations(self.controls, self.watched, options.ac_overload)
        symbols = [own.state, own.voltage, own.closed, own.settings, own.tuning]
        results = [own.rates, own.mismatch, own.outputs, own.limited, own.machine_power]
        self.implicit = ca.Function("implicit", symbols, results)

        state, _, closed, settings, tuning = (ca.MX.sym("x", one.numel()) for one in symbols)
        network = [ca.jacobian(own.mismatch, own.voltage), own.mismatch]
        matrix, offset = ca.Function("network", symbols[:3], network)(state, 0, closed)
        voltage = -ca.solve(matrix, offset, "qr")
        rates, _, *seen = self.implicit(state, voltage, closed, settings, tuning)
        self._symbols, self._rates = [state, closed, settings, tuning], rates
        self._observe = Quick(self._symbols, [voltage, *seen])
        self._slopes = Quick(self._symbols, [ca.jacobian(one, state) for one in seen])
        self._dynamics = Quick(
            self._symbols, [ca.jacobian(rates, one) for one in (state, settings)]
        )
        self.motion = Quick(self._symbols, [rates, seen[0]])

        self._steady: dict[tuple[Topology, bytes], Instant | Breach] = {}
        ends = (self.steady(one) for one in tolerated_ends(task, options))
        self.limits, self.tolerated = held_limits(
            task.grid, own.limits, [end.limited for end in ends if isinstance(end, Instant)]
        )
        machines, base = devices.machines, task.grid.base_mva
        subjects = [f"the shaft impact at bus {task.grid.buses.ids[bus]}" for bus in machines.bus]
        most = machines.shaft_limit
        self.shaft_limits = Limits.of(subjects, " MW", base, -most, most, most)

    def steady(self, topology: Topology, settings: FloatArray | None = None) -> Instant | Breach:
        """By default under the settings of the start. It need not be stable, or within limits."""
        settings = self.controls.settings.start if settings is None else settings
        if (key := (topology, settings.tobytes())) not in self._steady:
            self._steady[key] = self._solve(topology, settings)
        return self._steady[key]

    def _solve(self, topology: Topology, settings: FloatArray) -> Instant | Breach:
        if dark := self.task.cut_off(topology):
            return Breach(dark)
        closed = self.task.closed(topology)
        if (flow := power_flow(self.controls.grid_at(settings), closed, q_limits=False)) is None:
            return NO_SOLUTION
        state = self.equations.at_rest(flow, settings)
        if topology != START and isinstance(start := self.steady(START), Instant):
            angles = slice(self.equations.sizes["angle"])  # none may wrap round
            state[angles] = np.unwrap([start.state[angles], state[angles]], axis=0)[1]
        return self.instant(state, closed)

    def instant(self, state: FloatArray, closed: BoolArray) -> Instant:
        """With a steady state and the next topology, this is the jump: only voltages change."""
        return Instant(state, closed, *self._observe(state, closed, 0, 1))

    def slopes(self, instant: Instant) -> Slopes:
        return Slopes(*self._slopes.matrices(instant.state, instant.closed, 0, 1))

    def dynamics(
        self, state: FloatArray, closed: BoolArray, tuning: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The slopes of the rates by the state and by the settings. Neither depends on those."""
        by_state, by_settings = self._dynamics.matrices(state, closed, 0, tuning)
        return by_state, by_settings

    def dynamics_by_tuning(self, steady: Instant, tuning: FloatArray) -> FloatArray:
        """The slopes of the state matrix, (states, states, tuning)."""
        (flat,) = self._by_tuning(steady.state, steady.closed, 0, tuning)
        return flat.reshape((len(steady.state), len(steady.state), -1), order="F")

    @cached_property
    def _by_tuning(self) -> Quick:
        matrix = ca.densify(ca.jacobian(self._rates, self._symbols[0]))
        return Quick(self._symbols, [ca.jacobian(ca.vec(matrix), self._symbols[3])])

    def instability(self, steady: Instant, tuning: FloatArray) -> Breach | None:
        poles = np.linalg.eigvals(self.dynamics(steady.state, steady.closed, tuning)[0])
        worst = poles[poles.real.argmax()]
        if worst.real < -_LEAST_DECAY:
            return None
        return Breach(
            f"the grid is unstable: a mode of {abs(worst.imag) / (2 * np.pi):.2f} Hz grows at "
            f"{worst.real:+.3g} per second, above its limit of {-_LEAST_DECAY:g}"
        )

    def unsafe(self, steady: Instant | Breach, tuning: FloatArray) -> Breach | None:
        if isinstance(steady, Breach):
            return steady
        return self.limits.breach(steady.limited) or self.instability(steady, tuning)

    def shaft_breach(self, before: Instant, closed: BoolArray) -> Breach | None:
        impact = self.instant(before.state, closed).machine_power - before.machine_power
        return self.shaft_limits.breach(np.abs(impact))
