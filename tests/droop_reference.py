"""The monograph's equations as printed, on SciPy: what the microgrid tests compare against."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from gridtopo.microgrids import Plant, read_system

THREE = str(Path(__file__).resolve().parents[1] / "examples" / "three_microgrids")


@cache
def plant_of(name):
    return Plant(read_system(name))


def vector_field(system, opened=(), fault=None, admittance=10.0):
    grids, lines, size = system.microgrids, system.lines, system.size
    matrix = np.zeros((size, size), complex)
    for name, i, j, r, x in zip(
        lines.ids, lines.start, lines.end, lines.r_pu, lines.x_pu, strict=True
    ):
        if name not in opened:
            matrix[[i, j, i, j], [i, j, j, i]] += np.array([1, 1, -1, -1]) / complex(r, x)
    if fault is not None:
        matrix[fault, fault] += admittance * (1 - 1j) / 2**0.5
    modulus, phase = np.abs(matrix), np.angle(matrix)

    def field(_, flat):
        angle, frequency, voltage = flat.reshape(3, size)
        across = angle[:, None] - angle - phase
        p = voltage * ((modulus * np.sin(across + np.pi / 2)) @ voltage)
        q = voltage * ((modulus * np.sin(across)) @ voltage)
        return np.concatenate(
            [
                2 * np.pi * system.nominal_hz * (frequency - frequency[0]),
                (grids.f_set_pu - frequency + grids.k_p * (grids.p_set_pu - p)) / grids.tau_p_s,
                (grids.v_set_pu - voltage + grids.k_q * (grids.q_set_pu - q)) / grids.tau_q_s,
            ]
        )

    return field


def solved(field, state, seconds, method="DOP853", tolerance=1e-10):
    found = solve_ivp(
        field, (0, seconds), state.ravel(), method, rtol=tolerance, atol=tolerance / 100
    )
    return found.y[:, -1].reshape(3, -1)


def replay_settles(plant, fault, clear, switchings, admittance=10.0):
    """Whether a published schedule comes to rest on another integrator."""
    system, opened, now = plant.system, [], 0.0
    field = vector_field(system, (), system.microgrids.ids.index(fault), admittance)
    state = solved(field, plant.equilibria[0], clear, "LSODA", 1e-9)
    for step in [*switchings, {"time": 20.0, "open": None}]:
        field = vector_field(system, opened)
        if step["time"] > now:
            state = solved(field, state, step["time"] - now, "LSODA", 1e-9)
        now, opened = step["time"], step["open"]
    return np.abs(field(0, state.ravel())).max() < 0.03
