"""The droop equations, their operating points, and the eigenvalues there."""

from dataclasses import dataclass

import numpy as np

from gridtopo.arrays import BoolArray, FloatArray
from gridtopo.microgrids.system import ComplexArray, System

STABILITY_MARGIN = 1e-6  # 1/s; slower decay cannot be told from none


def coordinates(states: FloatArray) -> FloatArray:
    """(..., 3, microgrids) as (..., 3 microgrids - 1), without the first angle, which is zero."""
    return states.reshape(*states.shape[:-2], 3 * states.shape[-1])[..., 1:]


def as_states(points: FloatArray) -> FloatArray:
    """Undo `coordinates`."""
    padded = np.insert(points, 0, 0.0, axis=-1)
    return padded.reshape(*points.shape[:-1], 3, padded.shape[-1] // 3)


def rates(system: System, closed: BoolArray, states: FloatArray) -> FloatArray:
    """Time derivatives of states, (..., 3, microgrids)."""
    grids, (angle, frequency, voltage) = system.microgrids, np.moveaxis(states, -2, 0)
    phasor = voltage * np.exp(1j * angle)
    power = phasor * (phasor @ system.admittance_matrix(closed)).conj()
    each = (
        system.radians_per_second * (frequency - frequency[..., :1]),
        (grids.f_set_pu - frequency + grids.k_p * (grids.p_set_pu - power.real)) / grids.tau_p_s,
        (grids.v_set_pu - voltage + grids.k_q * (grids.q_set_pu - power.imag)) / grids.tau_q_s,
    )
    return np.stack(each, axis=-2)


def jacobian(system: System, closed: BoolArray, state: FloatArray) -> FloatArray:
    """Of the rates at one state, in `coordinates`."""
    grids, (angle, _, voltage) = system.microgrids, state
    phasor, eye = voltage * np.exp(1j * angle), np.eye(system.size)
    terms = np.outer(phasor, phasor.conj()) * system.admittance_matrix(closed).conj()
    power = np.diag(terms.sum(axis=1))
    by_angle, by_voltage = 1j * (power - terms), (power + terms) / voltage
    active, reactive = -(grids.k_p / grids.tau_p_s)[:, None], -(grids.k_q / grids.tau_q_s)[:, None]
    blocks = [
        [0 * eye, system.radians_per_second * (eye - eye[0]), 0 * eye],
        [active * by_angle.real, -eye / grids.tau_p_s, active * by_voltage.real],
        [reactive * by_angle.imag, 0 * eye, reactive * by_voltage.imag - eye / grids.tau_q_s],
    ]
    return np.block(blocks)[1:, 1:]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: FloatArray  # (3, microgrids)
    eigenvalues: ComplexArray  # 1/s

    @property
    def growth(self) -> float:
        """The largest real part of an eigenvalue."""
        return float(self.eigenvalues.real.max())

    @property
    def stable(self) -> bool:
        return self.growth < -STABILITY_MARGIN


def find_equilibrium(system: System, closed: BoolArray) -> Equilibrium | None:
    """The operating point that Newton's method reaches from equal angles, if there is one."""
    grids = system.microgrids
    state = np.stack([np.zeros(system.size), grids.f_set_pu, grids.v_set_pu])
    with np.errstate(all="ignore"):
        for _ in range(60):
            slope, residual = jacobian(system, closed, state), rates(system, closed, state)
            try:
                step = np.asarray(np.linalg.solve(slope, coordinates(residual)), float)
            except np.linalg.LinAlgError:
                return None
            length = np.abs(step).max()
            state = state - as_states(step) / max(1.0, 2 * length)  # short steps stay on the branch
            if length < 1e-11 and (state[1:] > 0).all():
                return Equilibrium(state, np.linalg.eigvals(slope).astype(complex))
    return None
