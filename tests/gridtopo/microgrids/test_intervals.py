import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtopo.microgrids.intervals import Interval

exact = np.vectorize(Fraction, otypes=[object])


def some(rng, shape):
    """Intervals, half of them points, and exact members at their ends."""
    mid = rng.standard_normal(shape) * 10.0 ** rng.integers(-8, 4, shape)
    rad = np.abs(mid) * rng.choice([0, 0, 1e-15, 0.3, 2], shape)
    return Interval(mid, rad), exact(mid) + exact(rad) * rng.choice([-1, 1], shape).astype(object)


def encloses(interval, values):
    return (np.abs(values - exact(interval.mid)) <= exact(interval.rad)).all()


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.matmul])
@given(seed=st.integers(0, 2**32))
def test_arithmetic_encloses_the_exact_rational_result(operation, seed):
    rng = np.random.default_rng(seed)
    (a, x), (b, y) = some(rng, (3, 3)), some(rng, (3, 3))
    assert encloses(operation(a, b), operation(x, y))
    assert encloses(operation(a.mid, Interval(b.mid)), operation(exact(a.mid), exact(b.mid)))


@given(st.integers(0, 2**32))
def test_functions_enclose_their_values_to_sixty_digits(seed):
    a, x = some(np.random.default_rng(seed), 6)
    sine, cosine = a.sine_and_cosine()
    assert encloses(a.square(), x * x)
    assert encloses((a.square() + 1.0).reciprocal(), 1 / (x * x + 1))
    with mpmath.workdps(60):
        points = [mpmath.mpf(one.numerator) / one.denominator for one in x]
        for found, function in ((sine, mpmath.sin), (cosine, mpmath.cos), (a.square().root(), abs)):
            assert encloses(found, np.array([Fraction(str(function(one))) for one in points]))


@given(st.integers(0, 2**32))
def test_the_eigenvalue_bound_holds_at_the_corners_and_is_tight_for_points(seed):
    rng = np.random.default_rng(seed)
    mid, rad = rng.standard_normal((4, 4)), rng.random((4, 4))
    corners = mid + rad * rng.choice([-1, 1], (200, 4, 4))
    assert (
        np.linalg.eigvalsh(corners + corners.mT).max() / 2
        <= Interval(mid, rad).largest_eigenvalue()
    )
    assert 0 < Interval(mid).largest_eigenvalue() - np.linalg.eigvalsh(mid + mid.T)[-1] / 2 < 1e-12
