"""Linear cvxpy problems in HiGHS, where they can be solved again from the last basis."""

import math
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
from cvxpy import settings as keys
from scipy.sparse import csr_array

from gridtopo.arrays import FloatArray

HIGHS = f"HiGHS {highspy.Highs().version()}"
_STATUS = highspy.HighsModelStatus


class LinearProgram:
    """A minimisation that is compiled once. Binaries are relaxed until `require_integers`.

    The variables that its methods take must be plain or boolean, without bounds of their own.
    """

    def __init__(self, problem: cp.Problem) -> None:
        # SCIP's standard form: minimise c x with b - A x zero in the first rows, then nonnegative.
        data, self._chain, self._inverse = problem.get_problem_data(cp.SCIP)
        if data[keys.DIMS].soc:
            raise ValueError("HiGHS takes only linear problems.")
        self._problem, self._first = problem, data[keys.PARAM_PROB].var_id_to_col
        self._integers = np.array([*data[keys.BOOL_IDX], *data[keys.INT_IDX]], dtype=np.int32)
        self._offset = float(self._inverse[-1][keys.OFFSET])
        self.highs = _load(data)
        self.highs.changeObjectiveOffset(self._offset)

    def require_integers(self) -> bool:
        """Whether there are any."""
        count = len(self._integers)
        self.highs.changeColsIntegrality(count, self._integers, np.ones(count, dtype=np.uint8))
        return count > 0

    def fix(self, variable: cp.Variable, values: np.ndarray) -> None:
        columns = np.arange(variable.size, dtype=np.int32) + self._first[variable.id]
        values = np.asarray(values, dtype=float)
        self.highs.changeColsBounds(len(columns), columns, values, values)

    def solve(self) -> float:
        """The least value; inf where no solution was found."""
        for solver in ("simplex", "simplex", "ipm"):
            self.highs.setOptionValue("solver", solver)
            self.highs.run()
            status = self.highs.getModelStatus()
            if status == _STATUS.kOptimal:
                return float(self.highs.getObjectiveValue())
            if status == _STATUS.kInfeasible:
                break
            self.highs.clearSolver()  # an old basis can be singular under new bounds
        return math.inf

    def values(self, *variables: cp.Variable) -> list[FloatArray]:
        return self._parts(self.highs.getSolution().col_value, variables)

    def slopes(self, *variables: cp.Variable) -> list[FloatArray]:
        """Of the least value, in variables that are fixed. It lies above this tangent plane."""
        return self._parts(self.highs.getSolution().col_dual, variables)

    def _parts(self, columns: list[float], variables: tuple[cp.Variable, ...]) -> list[FloatArray]:
        starts = ((self._first[variable.id], variable.size) for variable in variables)
        return [np.array(columns[start : start + size]) for start, size in starts]

    def publish(self) -> None:
        """Give every variable of the problem its value in the last solution."""
        raw = {
            "status": keys.OPTIMAL,
            "value": self.highs.getObjectiveValue() - self._offset,
            "primal": np.array(self.highs.getSolution().col_value),
            keys.SOLVE_TIME: self.highs.getRunTime(),
            keys.NUM_ITERS: 0,
        }
        self._problem.unpack(self._chain.invert(raw, self._inverse))


def _load(data: dict[str, Any]) -> highspy.Highs:
    count = len(data[keys.C])
    low, high = (
        np.full(count, none) if data.get(key) is None else np.array(data[key], dtype=float)
        for key, none in ((keys.LOWER_BOUNDS, -np.inf), (keys.UPPER_BOUNDS, np.inf))
    )
    binary = list(data[keys.BOOL_IDX])
    low[binary], high[binary] = low[binary].clip(min=0), high[binary].clip(max=1)
    matrix, top = csr_array(data[keys.A]), np.array(data[keys.B], dtype=float)
    matrix.eliminate_zeros()
    bottom = np.where(np.arange(len(top)) < data[keys.DIMS].zero, top, -np.inf)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(count, low, high)
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), data[keys.C])
    highs.addRows(len(top), bottom, top, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    return highs
