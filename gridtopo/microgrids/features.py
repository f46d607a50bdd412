"""What an agent sees of a state, and what a state costs."""

import numpy as np

from gridtopo.arrays import Float32Array, FloatArray, IntArray
from gridtopo.compiled import inner_kernel, kernel
from gridtopo.microgrids.plant import Plant

FEATURE_SET = "mmg-1"
LIMIT = 20.0  # of any feature
VOLTAGE_UNIT, ANGLE_UNIT = 0.05, 0.7  # per unit, radians
SWITCHING_COST = 0.03  # in seconds of full unrest


class Features:
    """The cosine and sine of the angle across each line, the frequency and voltage deviation of
    each microgrid, and then the cosines and sines times the slip across the line."""

    def __init__(self, plant: Plant) -> None:
        system = plant.system
        self.count = 4 * len(plant.ends) + 2 * system.size
        self.ends, self.rest = plant.ends, plant.equilibria[0]
        # The frequency of a quarter-radian swing in the fastest mode, or of a slow pole slip.
        self.unit = 0.25 * np.abs(plant.eigenvalues[0]).max() / system.radians_per_second
        self._at_rest = self(plant.equilibria)[:, : 2 * len(plant.ends)]

    def __call__(self, states: FloatArray) -> Float32Array:
        """(batch, count)."""
        return _features(states, self.ends, self.rest, self.unit)

    def unrest(self, features: Float32Array, topology: IntArray) -> FloatArray:
        """From 0 at the topology's equilibrium towards 1 out of step; (batch,)."""
        return _unrest(features, self._at_rest, topology)


@inner_kernel
def write_features(
    state: FloatArray,
    ends: IntArray,
    rest: FloatArray,
    unit: float,
    out: Float32Array,
) -> None:
    size, lines = state.shape[1], len(ends)
    mean = 0.0
    for i in range(size):
        mean += state[1, i] / size
    for line in range(lines):
        across = state[0, ends[line, 0]] - state[0, ends[line, 1]]
        across = np.float32(across - 2 * np.pi * np.rint(across / (2 * np.pi)))
        slip = (state[1, ends[line, 0]] - state[1, ends[line, 1]]) / (2 * unit)
        slip, cosine, sine = min(max(slip, -LIMIT), LIMIT), np.cos(across), np.sin(across)
        out[line], out[lines + line] = cosine, sine
        last = 2 * (lines + size) + line
        out[last], out[lines + last] = slip * cosine, slip * sine
    for i in range(size):
        frequency, voltage = (state[1, i] - mean) / unit, (state[2, i] - rest[2, i]) / VOLTAGE_UNIT
        out[2 * lines + i] = min(max(frequency, -LIMIT), LIMIT)
        out[2 * lines + size + i] = min(max(voltage, -LIMIT), LIMIT)


@kernel
def _features(states: FloatArray, ends: IntArray, rest: FloatArray, unit: float) -> Float32Array:
    out = np.empty((len(states), 4 * len(ends) + 2 * states.shape[2]), np.float32)
    for row in range(len(states)):
        write_features(states[row], ends, rest, unit, out[row])
    return out


@kernel
def _unrest(features: Float32Array, at_rest: Float32Array, topology: IntArray) -> FloatArray:
    first = at_rest.shape[1]
    size, out = features.shape[1] // 2 - first, np.empty(len(features))
    for row in range(len(features)):
        chords, swings = 0.0, 0.0
        for k in range(first):
            chords += (features[row, k] - at_rest[topology[row], k]) ** 2
        for k in range(first, first + size):
            swings += features[row, k] ** 2
        distance = 2 * chords / (first * ANGLE_UNIT**2) + swings / size
        out[row] = distance / (1 + distance)
    return out
