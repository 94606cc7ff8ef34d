"""One enum holds the operations of the tensor graph and of scalar expressions, with their C."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

F64, F32, INT, BOOL = np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.int64), np.dtype(np.bool_)


class Formula(NamedTuple):
    """A formula says how to compute an elementwise operation on one kind of number."""

    text: str  # a C function's name, or a C expression with {0} and {1} for the operands
    cost: int = 1  # in additions
    fold: Callable[..., Any] | None = None  # computes it at build time
    vector: str | None = None  # replaces `text` in long loops, since the compiler can vectorise it
    speculative: str | None = None  # `vector` without its rare branch, for a loop that can be run again
    source: str | None = None  # the file under templates/ that defines it


def _vector(name: str, fold: Any = None, cost: int = 20, angle: bool = False) -> Formula:
    speculative = f"gf_{name}_guess({{0}}, guess, &wrong)" if angle else None
    return Formula(name, cost, fold, f"gf_{name}", speculative)


def _special(name: str) -> Formula:
    return Formula(f"gf_{name}", 60, source="native/runtime/special.c")


class Op(Enum):
    """Each operation gives its number of operands (None if that varies), then its real and integer formulas.

    Elementwise operations have StableHLO's names. A float32 one is done in double and then rounded. Integers
    are widened to 64 bits, which wrap around, and are truncated afterwards.
    """

    def __new__(cls, *_: object) -> Op:
        member = object.__new__(cls)
        member._value_ = len(cls.__members__)  # or operations with equal definitions would become aliases
        return member

    def __init__(self, arity: int | None, real: Formula | None = None, integer: Formula | None = None):
        self.arity, self.real, self.integer = arity, real, integer

    __hash__ = object.__hash__  # which is much faster than Enum's

    def __str__(self) -> str:
        return self.name.lower()

    def check(self, operands: tuple[object, ...]) -> None:
        if self.arity not in (None, len(operands)):
            raise TypeError(f"The operation {self} takes {self.arity} operands, not {len(operands)}")

    def formula(self, operand: np.dtype) -> Formula | None:
        return self.real if operand.kind == "f" or self in COMPARISONS else self.integer

    def cost(self, operand: np.dtype) -> int:
        """Estimate the time for one element, in additions."""
        return formula.cost if (formula := self.formula(operand)) else 1

    def unchanged_operand(self, first: float | None, last: float | None) -> int | None:
        """Given those operands that are constants, tell which is the result, as 0 is for x + 0."""
        if (self, last) in ((Op.ADD, 0), (Op.SUBTRACT, 0), (Op.MULTIPLY, 1), (Op.DIVIDE, 1), (Op.POWER, 1)):
            return 0
        return 1 if (self, first) in ((Op.ADD, 0), (Op.MULTIPLY, 1)) else None

    # In the tensor graph. The comments end with a node's attributes.
    INPUT = 0  # one of the kernel's vectors; its name
    PARAMETER = 0  # an argument of a region
    IOTA = 0
    VIEW = 1  # a slice, transpose, broadcast or sliding window; an IndexMap
    RESHAPE = 1
    CONCATENATE = None  # the axis
    PAD = 2  # the low and the interior padding
    GATHER = 2  # reads windows of an array at computed indices; an AxisMap for each axis
    SCATTER = None  # combines arrays, at indices, with windows of updates; an AxisMap for each axis
    REDUCE = None  # combines the trailing axes of arrays, from initial values
    SCAN = None  # a running reduction of arrays, from initial values; the axis
    DOT = 2  # the product of (batch, m, k) and (batch, k, n); a Dot
    ARGSORT = None  # the stable permutation that sorts the last axis
    WHILE = None  # its regions are the condition and the body
    CASE = 1  # its regions are the branches
    CALL = None  # a function of the C runtime; a Routine
    LANE = 1  # one slice of the operand; the axis and the index

    # In scalar expressions. The comments end with an expression's data.
    VAR = 0  # a loop's index or accumulator; its name
    LINEAR = None  # a sum of integers; the constant term and the factors
    DIV = 1  # the divisor
    MOD = 1  # the divisor
    LOAD = None  # an index, and perhaps an ordering token; the buffer
    WRAP = 1  # truncates an integer; the narrower type
    FOLD = None  # a loop, from its start, stop, initial values and next values; its index and accumulators

    # In both.
    CONSTANT = 0  # the value
    RESULT = 1  # one result of an operation that may have several; its position
    SELECT = 3
    CONVERT = 1
    BITCAST = 1
    EQ = 2, Formula("{0} == {1}", 1, np.equal)
    NE = 2, Formula("{0} != {1}", 1, np.not_equal)
    LT = 2, Formula("{0} < {1}", 1, np.less)
    LE = 2, Formula("{0} <= {1}", 1, np.less_equal)
    GT = 2, Formula("{0} > {1}", 1, np.greater)
    GE = 2, Formula("{0} >= {1}", 1, np.greater_equal)
    ADD = 2, Formula("{0} + {1}", 1, np.add), Formula("gf_add", 1, np.add)
    SUBTRACT = 2, Formula("{0} - {1}", 1, np.subtract), Formula("gf_subtract", 1, np.subtract)
    MULTIPLY = 2, Formula("{0} * {1}", 1, np.multiply), Formula("gf_multiply", 1, np.multiply)
    DIVIDE = 2, Formula("{0} / {1}", 5, np.divide), Formula("gf_divide", 5)
    NEGATE = 1, Formula("-{0}", 1, np.negative), Formula("gf_subtract(0, {0})", 1, np.negative)
    REMAINDER = 2, Formula("fmod", 20, np.fmod), Formula("gf_remainder", 5)
    MAXIMUM = 2, Formula("gf_maximum", 2, np.maximum), Formula("gf_larger", 1, np.maximum)
    MINIMUM = 2, Formula("gf_minimum", 2, np.minimum), Formula("gf_smaller", 1, np.minimum)
    ABS = 1, Formula("fabs", 1, np.abs), Formula("gf_magnitude", 1, np.abs)
    SIGN = 1, Formula("gf_sign", 2), Formula("gf_integer_sign", 1, np.sign)
    POWER = 2, _vector("pow", np.power, 40), Formula("gf_integer_power", 20)
    FMA = 3, Formula("fma", 2, vector="fma")
    FLOOR = 1, Formula("floor", 2, np.floor)
    CEIL = 1, Formula("ceil", 2, np.ceil)
    ROUND_NEAREST_AFZ = 1, Formula("round", 5)
    ROUND_NEAREST_EVEN = 1, Formula("rint", 2, np.rint)
    NEXT_AFTER = 2, Formula("nextafter", 20)
    SQRT = 1, Formula("sqrt", 6, np.sqrt)
    RSQRT = 1, Formula("gf_rsqrt", 10)
    CBRT = 1, Formula("cbrt", 20, np.cbrt)
    HYPOT = 2, Formula("hypot", 20)
    EXPONENTIAL = 1, _vector("exp", np.exp)
    EXPONENTIAL_MINUS_ONE = 1, _vector("expm1", np.expm1)
    EXP2 = 1, _vector("exp2", np.exp2)
    LOG = 1, _vector("log", np.log)
    LOG_PLUS_ONE = 1, _vector("log1p", np.log1p)
    LOG2 = 1, Formula("log2", 20, np.log2)
    LOGISTIC = 1, Formula("1.0 / (1.0 + exp(-{0}))", 20, vector="gf_logistic")
    SINE = 1, _vector("sin", np.sin, angle=True)
    COSINE = 1, _vector("cos", np.cos, angle=True)
    TAN = 1, _vector("tan", np.tan, angle=True)
    ASIN = 1, Formula("asin", 20)
    ACOS = 1, Formula("acos", 20)
    ATAN = 1, _vector("atan")
    ATAN2 = 2, Formula("atan2", 20, np.arctan2)
    SINH = 1, _vector("sinh")
    COSH = 1, _vector("cosh")
    TANH = 1, _vector("tanh", np.tanh)
    ASINH = 1, Formula("asinh", 20)
    ACOSH = 1, Formula("acosh", 20)
    ATANH = 1, Formula("atanh", 20)
    ERF = 1, _vector("erf")
    ERFC = 1, Formula("erfc", 20)
    ERF_INV = 1, _special("erf_inv")
    LGAMMA = 1, _special("lgamma")
    DIGAMMA = 1, _special("digamma")
    POLYGAMMA = 2, _special("polygamma")
    ZETA = 2, _special("zeta")
    BESSEL_I1E = 1, _special("bessel_i1e")
    DIVIDE_UNSIGNED = 2, None, Formula("gf_divide_unsigned", 20)
    REMAINDER_UNSIGNED = 2, None, Formula("gf_remainder_unsigned", 20)
    AND = 2, None, Formula("{0} & {1}", 1, np.bitwise_and)
    OR = 2, None, Formula("{0} | {1}", 1, np.bitwise_or)
    XOR = 2, None, Formula("{0} ^ {1}", 1, np.bitwise_xor)
    NOT = 1, None, Formula("~{0}", 1, np.invert)
    SHIFT_LEFT = 2, None, Formula("gf_shift_left")
    SHIFT_RIGHT_LOGICAL = 2, None, Formula("gf_shift_right_logical")
    SHIFT_RIGHT_ARITHMETIC = 2, None, Formula("gf_shift_right_arithmetic")
    POPCNT = 1, None, Formula("gf_count_ones", 2)
    COUNT_LEADING_ZEROS = 1, None, Formula("gf_count_leading_zeros", 2)


COMPARISONS = frozenset({Op.EQ, Op.NE, Op.LT, Op.LE, Op.GT, Op.GE})
ELEMENTWISE = frozenset({Op.SELECT, Op.CONVERT, Op.BITCAST, *(op for op in Op if op.real or op.integer)})
MOVES = frozenset({Op.VIEW, Op.RESHAPE, Op.CONCATENATE, Op.PAD, Op.GATHER})
OPAQUE = frozenset({Op.WHILE, Op.CASE, Op.CALL, Op.ARGSORT, Op.SCAN})  # one element has no expression
