"""Fixed steps of the eighth-order Dormand-Prince method, eight trajectories at a time."""

import math
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from gridtopo.arrays import FloatArray, IntArray
from gridtopo.compiled import Records, inner_kernel, kernel
from gridtopo.microgrids.lanes import LANES, load, nearest_integer, store

# How near its equilibrium a state has settled: radians, then frequency and voltage in per unit.
SETTLED = (0.01, 1e-4, 1e-3)

GRID = np.dtype(
    [(name, "f8") for name in ("f_aim", "f_rate", "p_gain", "v_aim", "v_rate", "q_gain")]
)
JOB = np.dtype(
    [
        ("topology", "i8"),
        ("legs", "i8"),  # how many to run, at most
        ("leg_seconds", "f8"),
        ("faulted", "i8"),  # a microgrid
        ("shunt", "c16"),  # its fault admittance; zero for none
        ("race", "i8"),  # -1 runs all legs; otherwise the job ends when it settles or cannot win
        ("handicap", "f8"),  # in legs
        ("settled_after", "i8"),  # written: legs, or -1
    ]
)

_STAGES = len(DOP853.B)
_WEIGHTS = np.vstack([DOP853.A[1:], DOP853.B])  # row s gives the point after stage s
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
_TURN = 2 * np.pi


@inner_kernel
def _sine_and_cosine(angle: Any) -> tuple[Any, Any]:
    """To 1e-13, by the series of the half angle."""
    half = (angle - nearest_integer(angle * (1 / _TURN)) * _TURN) * 0.5
    square = half * half
    sine, cosine = square * _SINE[0] + _SINE[1], square * _COSINE[0] + _COSINE[1]
    for k in range(2, len(_SINE)):
        sine = sine * square + _SINE[k]
    for k in range(2, len(_COSINE)):
        cosine = cosine * square + _COSINE[k]
    sine = sine * half
    return sine * cosine * 2.0, 1.0 - sine * sine * 2.0


@inner_kernel
def _rates(
    grids: Records,
    ends: IntArray,
    base: float,
    network: FloatArray,
    point: FloatArray,
    phasors: FloatArray,
    out: FloatArray,
    first: int,
) -> None:
    """`network` holds conductance and susceptance of each shunt, then of each line."""
    size = len(grids)
    for i in range(size):
        sine, cosine = _sine_and_cosine(load(point, i))
        voltage = load(point, 2 * size + i)
        real, imag = voltage * cosine, voltage * sine
        g, b = load(network, 2 * i), load(network, 2 * i + 1)
        store(phasors, 4 * i, real)
        store(phasors, 4 * i + 1, imag)
        store(phasors, 4 * i + 2, g * real - b * imag)
        store(phasors, 4 * i + 3, g * imag + b * real)
    for line in range(len(ends)):
        i, j = 4 * ends[line, 0], 4 * ends[line, 1]
        real = load(phasors, i) - load(phasors, j)
        imag = load(phasors, i + 1) - load(phasors, j + 1)
        g, b = load(network, 2 * (size + line)), load(network, 2 * (size + line) + 1)
        real, imag = g * real - b * imag, g * imag + b * real
        store(phasors, i + 2, load(phasors, i + 2) + real)
        store(phasors, i + 3, load(phasors, i + 3) + imag)
        store(phasors, j + 2, load(phasors, j + 2) - real)
        store(phasors, j + 3, load(phasors, j + 3) - imag)
    reference = load(point, size)
    for i in range(size):
        grid, frequency, voltage = grids[i], load(point, size + i), load(point, 2 * size + i)
        real, imag = load(phasors, 4 * i), load(phasors, 4 * i + 1)
        along, across = load(phasors, 4 * i + 2), load(phasors, 4 * i + 3)
        p, q = real * along + imag * across, imag * along - real * across
        store(out, first + i, (frequency - reference) * base)
        store(out, first + size + i, (grid.f_aim - frequency) * grid.f_rate - p * grid.p_gain)
        store(out, first + 2 * size + i, (grid.v_aim - voltage) * grid.v_rate - q * grid.q_gain)


@inner_kernel
def _combine(
    stage: int, state: FloatArray, slopes: FloatArray, step: FloatArray, out: FloatArray
) -> None:
    size = len(state) // 3
    for i in range(size):
        # Three sums side by side hide the latency of each addition.
        j, k, weight = size + i, 2 * size + i, _WEIGHTS[stage, 0]
        a, b, c = load(slopes, i) * weight, load(slopes, j) * weight, load(slopes, k) * weight
        for earlier in range(min(max(stage - 1, 1), 3), stage + 1):  # the other weights are zero
            first, weight = 3 * size * earlier, _WEIGHTS[stage, earlier]
            a = a + load(slopes, first + i) * weight
            b = b + load(slopes, first + j) * weight
            c = c + load(slopes, first + k) * weight
        store(out, i, load(state, i) + a * load(step, 0))
        store(out, j, load(state, j) + b * load(step, 0))
        store(out, k, load(state, k) + c * load(step, 0))


@inner_kernel
def _is_settled(state: FloatArray, lane: int, equilibrium: FloatArray) -> bool:
    size = len(state) // 3
    for row in range(size, 3 * size):
        if not abs(state[row, lane] - equilibrium[row]) <= SETTLED[row // size]:
            return False
    for row in range(size):
        apart = state[row, lane] - equilibrium[row]
        if not abs(apart - _TURN * np.rint(apart / _TURN)) <= SETTLED[0]:
            return False
    return True


@kernel
def _aligned(rows: int) -> FloatArray:
    """Rows that straddle cache lines would halve the speed."""
    spare = np.zeros((rows + 1) * LANES)
    skip = (-np.int64(spare.ctypes.data) // 8) % LANES
    return spare[skip : skip + rows * LANES].reshape(rows, LANES)


@inner_kernel
def _set_network(network: FloatArray, lane: int, job: Records, admittances: Any) -> None:
    lines = admittances.shape[1]
    size = len(network) // 2 - lines
    for k in range(size + lines):
        value = admittances[job.topology, k - size] if k >= size else job.shunt * (k == job.faulted)
        network[2 * k, lane], network[2 * k + 1, lane] = value.real, value.imag


@kernel
def integrate(
    grids: Records,
    ends: IntArray,
    base: float,
    admittances: Any,
    equilibria: FloatArray,
    steps: int,
    states: FloatArray,
    jobs: Records,
) -> None:
    """Advance `states` (jobs, 3 microgrids) in place, in legs of `steps` steps.

    A lane takes the next job as soon as its own has ended.
    """
    rows = states.shape[1]
    state, point, slopes = _aligned(rows), _aligned(rows), _aligned(_STAGES * rows)
    network, phasors = _aligned(2 * (len(grids) + len(ends))), _aligned(4 * len(grids))
    step, best = _aligned(1), np.full(len(jobs), np.inf)
    running, legs, waiting = np.full(LANES, -1), np.zeros(LANES, np.int64), 0
    while True:
        for lane in range(LANES):
            while running[lane] >= 0 or waiting < len(jobs):
                if running[lane] < 0:
                    running[lane], legs[lane] = waiting, 0
                    for row in range(rows):
                        state[row, lane] = states[waiting, row]
                    step[0, lane] = jobs[waiting].leg_seconds / steps
                    _set_network(network, lane, jobs[waiting], admittances)
                    waiting += 1
                job = jobs[running[lane]]
                racing, score = job.race >= 0, legs[lane] + job.handicap
                settled = racing and legs[lane] > 0
                settled = settled and _is_settled(state, lane, equilibria[job.topology])
                beaten = racing and score + 1 > best[job.race]
                if not (settled or beaten or legs[lane] >= job.legs):
                    break
                if settled:
                    best[job.race] = min(best[job.race], score)
                job.settled_after = legs[lane] if settled else -1
                for row in range(rows):
                    states[running[lane], row] = state[row, lane]
                running[lane], step[0, lane] = -1, 0.0
        if running.max() < 0:
            return
        for _ in range(steps):
            _rates(grids, ends, base, network, state, phasors, slopes, 0)
            for stage in range(1, _STAGES):
                _combine(stage - 1, state, slopes, step, point)
                _rates(grids, ends, base, network, point, phasors, slopes, stage * rows)
            _combine(_STAGES - 1, state, slopes, step, state)
        legs += 1
