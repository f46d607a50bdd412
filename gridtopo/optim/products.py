"""Products with a binary, as linear constraints."""

import cvxpy as cp

from gridtopo.arrays import FloatArray


def is_product(
    product: cp.Expression,
    binary: cp.Expression,
    value: cp.Expression,
    low: FloatArray,
    high: FloatArray,
) -> list[cp.Constraint]:
    """`product` is `binary` times a value that lies within these bounds."""
    return [
        product >= cp.multiply(low, binary),
        product <= cp.multiply(high, binary),
        value - product >= cp.multiply(low, 1 - binary),
        value - product <= cp.multiply(high, 1 - binary),
    ]
