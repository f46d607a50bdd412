"""Interval enclosures of one topology's V and its derivative over boxes of states.

Bounding the derivative term by term is hopeless: in a lightly damped swing the terms are forty
times their sum. So each factor is written as a slope matrix times the deviation w, which makes
the derivative a quadratic form w'Mw in which they cancel, and only M is an interval.
"""

from dataclasses import dataclass

import numpy as np

from gridtopo.arrays import FloatArray
from gridtopo.microgrids.intervals import Interval, joined
from gridtopo.microgrids.lyapunov import LyapunovFunctions
from gridtopo.microgrids.plant import Plant

# A slope is the mean Jacobian along the way from the equilibrium, here enclosed in eight parts.
_PARTS = 8
_WAY = Interval((np.arange(_PARTS) + 0.5) / _PARTS, 0.5 / _PARTS)


@dataclass(frozen=True, eq=False)
class Forms:
    """On each box, V = |output w|², and its derivative is within drift |w| of w' change w."""

    output: Interval  # (boxes, 2 coordinates, coordinates)
    change: Interval  # (boxes, coordinates, coordinates)
    drift: FloatArray  # (boxes,); from the equilibrium being known only to rounding


def _soft_sign(u: Interval) -> tuple[Interval, Interval]:
    root = (u.square() + 1.0).root().reciprocal()
    return u * root, root * root.square()


class Enclosures:
    """The deviation from the equilibrium is `frame` w, so that V is about |w|²."""

    def __init__(self, plant: Plant, functions: LyapunovFunctions, topology: int) -> None:
        system, grids, closed = plant.system, plant.system.microgrids, plant.closed[topology]
        size, self.floor = system.size, float(functions.floor)
        linear = functions.linear[topology]
        # Triangular, so that a few coordinates decide the angles and are worth splitting.
        self.frame = np.linalg.qr(np.linalg.inv(linear).T).R.T / (1 + self.floor**2) ** 0.5
        self._linear, self.y = Interval(linear), Interval(linear) @ self.frame
        self._inner, self._outer = functions.inner[topology], functions.outer[topology]
        self._bias = functions.bias[topology, 0]
        self._rest, self._tangent = _soft_sign(Interval(self._bias))
        self.u = self._inner @ self.y

        near, far = plant.ends[closed].T
        angle, frequency, voltage = np.eye(3 * size)[:, 1:].reshape(3, size, -1)
        state = plant.equilibria[topology]
        self._inputs = [angle[near] - angle[far], voltage[near], voltage[far]]
        self._at_rest = [Interval(rows) @ state.ravel()[1:] for rows in self._inputs]
        self.inputs = [Interval(rows) @ self.frame for rows in self._inputs]
        self.angles = Interval(angle) @ self.frame

        r, x = (Interval(one[closed]) for one in (system.lines.r_pu, system.lines.x_pu))
        scale = (r.square() + x.square()).reciprocal()
        g, b = r * scale, -x * scale
        by_p, by_q = Interval(grids.tau_p_s).reciprocal(), Interval(grids.tau_q_s).reciprocal()
        filters = (
            Interval(2 * np.pi, 1e-15) * system.nominal_hz * (angle.T @ (frequency - frequency[0]))
            - (frequency.T * by_p) @ frequency
            - (voltage.T * by_q) @ voltage
        )
        constants = (frequency.T * by_p) @ (Interval(grids.k_p) * grids.p_set_pu + grids.f_set_pu)
        constants += (voltage.T * by_q) @ (Interval(grids.k_q) * grids.q_set_pu + grids.v_set_pu)
        self._filters = self._linear @ (filters @ self.frame)
        self._constants = self._linear @ (filters @ state.ravel()[1:] + constants)
        p, q = -(frequency.T * by_p * grids.k_p), -(voltage.T * by_q * grids.k_q)
        own_near, own_far = (p[:, end] * g - q[:, end] * b for end in (near, far))
        turn_near, turn_far = (p[:, end] * b + q[:, end] * g for end in (near, far))
        # How each line moves y through v², v'², v v' cos and v v' sin, its voltages being v and v'.
        effects = (own_near, own_far, -own_near - own_far, turn_far - turn_near)
        self._effects = [self._linear @ one for one in effects]
        self._residual = self._moving(Interval(np.zeros((1, len(linear)))))

    def _moving(self, w: Interval) -> Interval:
        """The time derivative of y, (boxes, coordinates)."""
        pairs = zip(self._at_rest, self.inputs, strict=True)
        angle, near, far = (rest + w @ rows.transposed for rest, rows in pairs)
        sine, cosine = angle.sine_and_cosine()
        terms = joined([near.square(), far.square(), near * far * cosine, near * far * sine])
        linear = self._constants + w @ self._filters.transposed
        return linear + terms @ joined(self._effects).transposed

    def at(self, w: Interval) -> tuple[Interval, Interval]:
        """V and its derivative, term by term; tight only at points."""
        y, u, moving = w @ self.y.transposed, w @ self.u.transposed, self._moving(w)
        bent, slope = _soft_sign(u + self._bias)
        phi = y + (bent - self._rest - self._tangent * u) @ self._outer.T
        turning = moving + ((slope - self._tangent) * (moving @ self._inner.T)) @ self._outer.T
        low, slow = y * self.floor, moving * self.floor
        return (phi.square() + low.square()).sum(), (phi * turning + low * slow).sum() * 2.0

    @staticmethod
    def _over(rows: Interval, boxes: Interval, radius: float) -> Interval:
        """The range of rows w over the part of each box within `radius`."""
        return (boxes @ rows.transposed).within((rows.norm() * radius).high)

    @staticmethod
    def _mean(parts: Interval) -> Interval:
        """(boxes, parts, n) to (boxes, n)."""
        return (parts.transposed).sum() * (1 / _PARTS)

    def _change(self, pull: Interval, boxes: Interval, radius: float) -> Interval:
        """`pull` times the slope of the time derivative of y."""
        angle, near, far = (
            rest + self._over(rows, boxes, radius)[:, None] * _WAY[:, None]
            for rest, rows in zip(self._at_rest, self.inputs, strict=True)
        )
        sine, cosine = angle.sine_and_cosine()
        by_near, by_far, by_cosine, by_sine = (pull @ one for one in self._effects)
        partials = (
            [(by_cosine, -near * far * sine), (by_sine, near * far * cosine)],
            [(by_near, near * 2.0), (by_cosine, far * cosine), (by_sine, far * sine)],
            [(by_far, far * 2.0), (by_cosine, near * cosine), (by_sine, near * sine)],
        )
        change = pull @ self._filters
        for terms, rows in zip(partials, self.inputs, strict=True):
            first, *others = (effect * self._mean(slope)[:, None] for effect, slope in terms)
            change += sum(others, first) @ rows
        return change

    def forms(self, boxes: Interval, radius: float) -> Forms:
        """Valid for the w in each box, (boxes, coordinates), that have |w| <= radius."""
        u = self._over(self.u, boxes, radius)
        here = _soft_sign(u + self._bias)[1] - self._tangent
        mean = self._mean(_soft_sign(u[:, None] * _WAY[:, None] + self._bias)[1]) - self._tangent
        phi = self.y + (self._outer * mean[:, None]) @ self.u
        low = self.y * np.full((len(u.mid), 1, 1), self.floor)
        # Half the gradient of V with respect to y is `pull` w.
        bending = (self._inner.T * here[:, None]) @ (self._outer.T @ phi)
        pull = (phi + bending + low * self.floor).transposed * 2.0
        return Forms(
            output=joined([phi.transposed, low.transposed]).transposed,
            change=self._change(pull, boxes, radius),
            drift=(pull @ self._residual[0]).norm().high,
        )
