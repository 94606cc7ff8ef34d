"""What is known about each of JAX's primitives, in one table.

A primitive that is not listed still works: every result is then taken to depend on every operand, and not
linearly. Each fact makes the result sparser or the build quicker, and each default is the safe answer.
`docs/extending.md` shows how to add one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Literal

import numpy as np
from scipy import special

from gefunc_py.jaxpr import numpy_ops as ops
from gefunc_py.jaxpr.numpy_ops import each, each_real


class Hazard(Enum):
    """How an operation can bring a zero and an infinity together, in its value or in its derivative."""

    UNKNOWN = auto()
    COPY = auto()  # it moves or adds up the elements of its operand
    SELECT = auto()  # likewise, but it may drop some, or put in others
    SUM = auto()  # it adds two arrays
    PRODUCT = auto()  # it multiplies or divides two arrays
    FINITE = auto()  # it and its derivative are finite wherever its operands are, short of overflow
    KINK = auto()  # likewise, but its derivative may be zero over a whole region
    SINGULAR = auto()  # it may be infinite, and its derivative is finite wherever it is
    STEEP = auto()  # its derivative may be infinite where its value is not


class Rounding(Enum):
    """Whether NumPy, XLA and C give the same bits."""

    LIBRARY = auto()  # each has its own approximation
    NONE = auto()  # the results are digits of the operands
    WHOLE = auto()  # the results are whole numbers
    CORRECT = auto()  # yes, unless a compiler fuses it with the next step
    ORDERED = auto()  # a sum, whose last digits depend on the order of its terms


ALL = slice(None)
ANY_ONE = slice(0)  # a product is linear in either operand, but not in both

# Families of dependence rules. A new rule goes into each that it belongs to.
_ZERO_AT_ZERO = {"elementwise_sum", "integer_power", "through_zero"}
_ARITHMETIC = {"divide", "multiply", "multiply_add"}
_ELEMENTWISE = _ZERO_AT_ZERO | _ARITHMETIC | {"elementwise", "one_minus_square", "power"}
_SOLVES = {"linear_solve", "triangular", "tridiagonal"}
_CALLS = {"custom_batching", "defined_in_jax", "high_level"}
_USING_ZEROS = _ARITHMETIC | _SOLVES | _CALLS | {"convolution", "dot", "product", "sparse_solve"}
_FORMULAS = {"move", "identity", "read", "update_slice", "total", "extreme", "product", "dot", "convolution"}
_SUMS = _SOLVES | {"factorisation", "fourier", "window_sum"}


@dataclass(frozen=True)
class Facts:
    dependence: str = "no_rule"  # the name of its rule in `sparsity/rules/`
    hazard: Hazard = Hazard.UNKNOWN
    rounding: Rounding = Rounding.LIBRARY
    linear: slice | None = None  # the operands in which it is linear together, while the others are fixed
    cancels: bool = False  # its rounding error may be large beside its result
    underflows: bool = False  # it may round to 0 where no operand is 0
    steps: bool = False  # it jumps, though its results are real numbers
    costly: bool = False  # several passes over it share their work only under vmap
    slow: bool = False  # one element takes as long as ten additions or more
    compares: bool = False  # it compares two arrays, and gives False for a NaN unless it tests for !=
    orders: bool = False  # its result depends on the order of its operand's elements by size
    ambiguous: bool = False  # the signs of its results are a matter of choice
    python: Literal["", "computes", "prints"] = ""  # what it has Python do
    view: bool = False  # NumPy does it without copying
    numpy: Callable[..., Any] | None = None  # see `numpy_ops`

    @property
    def rearranges(self) -> bool:
        """Whether it only rearranges its operands."""
        return self.dependence == "move"

    @property
    def indexes(self) -> bool:
        """Whether it reads or writes at computed places."""
        return self.dependence in ("read", "update_slice", "write")

    @property
    def is_elementwise(self) -> bool:
        return self.dependence in _ELEMENTWISE

    @property
    def keeps_places(self) -> bool:
        """Whether each element of a result comes from the elements at the same place in the operands."""
        return self.is_elementwise or self.dependence in ("convert", "logical", "select")

    @property
    def has_formula(self) -> bool:
        """Whether one element of its result can be computed without the others, as a loop's cannot."""
        return self.keeps_places or self.dependence in _FORMULAS

    @property
    def is_sum(self) -> bool:
        """Whether it adds up many terms, in an order of its own."""
        return self.rounding is Rounding.ORDERED or self.dependence in _SUMS

    @property
    def uses_zeros(self) -> bool:
        """Whether its rule may leave out of the pattern what a zero multiplies."""
        return self.dependence in _USING_ZEROS

    @property
    def is_product(self) -> bool:
        return self.dependence == "product" or self.hazard is Hazard.PRODUCT

    @property
    def passes_zeros(self) -> bool:
        """Whether a zero in an operand can make a zero in a result."""
        return self.is_unweighted or self.is_product or self.dependence in _ZERO_AT_ZERO

    @property
    def is_unweighted(self) -> bool:
        """Whether it moves or adds up elements, and multiplies none."""
        return self.hazard in (Hazard.COPY, Hazard.SELECT)

    @property
    def is_contraction(self) -> bool:
        """Whether it is a sum of products."""
        return self.hazard is Hazard.PRODUCT and self.rounding is Rounding.ORDERED


PRIMITIVES: dict[str, Facts] = {}
_UNKNOWN = Facts()


def facts(eqn: Any) -> Facts:
    """The facts about the primitive of an equation of a jaxpr."""
    return PRIMITIVES.get(eqn.primitive.name, _UNKNOWN)


def _add(family: Facts, names: str = "", **with_numpy: Callable[..., Any]) -> None:
    """List primitives that share their facts. Those given as keywords come with a NumPy version."""
    for name, numpy in (dict.fromkeys(names.split()) | with_numpy).items():
        assert name not in PRIMITIVES, f"{name} is listed twice"
        PRIMITIVES[name] = replace(family, numpy=numpy)


COPY, SELECT, PRODUCT, FINITE, KINK = Hazard.COPY, Hazard.SELECT, Hazard.PRODUCT, Hazard.FINITE, Hazard.KINK
SINGULAR, STEEP = Hazard.SINGULAR, Hazard.STEEP
NONE, CORRECT, ORDERED = Rounding.NONE, Rounding.CORRECT, Rounding.ORDERED

# Rearranging elements
_MOVE, _PICK = Facts("move", COPY, NONE, ALL), Facts("move", SELECT, NONE, ALL)
_add(replace(_MOVE, view=True), broadcast_in_dim=ops.broadcast, rev=ops.reverse, squeeze=ops.squeeze)
_add(replace(_MOVE, view=True), transpose=ops.transpose)
_add(_MOVE, reshape=ops.reshape, tile=ops.tile)
_add(replace(_PICK, view=True), slice=ops.strided_slice)
_add(_PICK, concatenate=ops.concatenate, pad=ops.pad, split=ops.split, stack=ops.stack, unstack=ops.unstack)
_add(Facts("identity", COPY, NONE, ALL), "copy")
_add(Facts("identity"), "device_put name reshard sharding_constraint stage")
_add(Facts("barrier", COPY, NONE, ALL), "optimization_barrier")
_add(Facts("convert", COPY, NONE, ALL), convert_element_type=ops.convert)
_add(Facts("select", SELECT, NONE, slice(1, None)), select_n=each(ops.select))
_add(Facts("reinterpret"), "bitcast_convert_type random_bits random_split random_unwrap random_wrap")
_add(Facts(hazard=KINK, rounding=NONE), iota=ops.iota)

# Arithmetic
_SUM = Facts("elementwise_sum", Hazard.SUM, CORRECT, ALL, cancels=True)
_add(_SUM, add=each(np.add), add_any=each(np.add), sub=each(np.subtract))
_add(Facts("elementwise_sum", FINITE, NONE, ALL), neg=each(np.negative))
_add(Facts("elementwise_sum", rounding=NONE), "complex conj imag real")
_add(Facts("multiply", PRODUCT, CORRECT, ANY_ONE, underflows=True), mul=each(np.multiply))
_add(Facts("divide", PRODUCT, CORRECT, slice(1), underflows=True, slow=True), div=each(ops.divide))
_add(Facts("multiply_add"), "fma fmuladd")
_add(Facts("integer_power", SINGULAR, CORRECT, underflows=True), integer_pow=ops.integer_power)
_add(Facts("integer_power", FINITE, CORRECT, underflows=True), square=each(np.square))
_add(Facts("one_minus_square"), one_minus_square=each_real(lambda a: (1 - a) * (1 + a)))
_add(Facts("power", underflows=True, slow=True), pow=each(np.power))

# Functions of one element that are 0 at 0
_add(Facts("through_zero", FINITE, cancels=True, slow=True), sin=each(np.sin))
_add(Facts("through_zero", FINITE, slow=True), tanh=each(np.tanh), erf=each_real(special.erf))
_add(Facts("through_zero", FINITE), asinh=each_real(np.asinh), atan=each_real(np.atan))
_add(Facts("through_zero", SINGULAR), expm1=each_real(np.expm1), log1p=each_real(np.log1p))
_add(Facts("through_zero", SINGULAR, slow=True), sinh=each_real(np.sinh), tan=each_real(np.tan))
_add(Facts("through_zero", STEEP), asin=each_real(np.asin), cbrt=each_real(np.cbrt))
_add(Facts("through_zero", STEEP, CORRECT, slow=True), sqrt=each(np.sqrt))
_add(Facts("through_zero", KINK, NONE), abs=each(np.abs))
_add(Facts("through_zero", COPY, NONE), stop_gradient=each(np.asarray))
_STEP = Facts("through_zero", KINK, Rounding.WHOLE, steps=True)
_add(_STEP, "round", ceil=each(np.ceil), floor=each(np.floor), sign=each(np.sign))
_add(Facts("through_zero"), "atanh bessel_i1e erf_inv reduce_precision")

# Other functions that work element by element
_add(Facts("elementwise", FINITE, cancels=True, slow=True), cos=each(np.cos))
_add(Facts("elementwise", FINITE, underflows=True), erfc=each_real(special.erfc))
_add(Facts("elementwise", FINITE, underflows=True, slow=True), logistic=each_real(special.expit))
_add(Facts("elementwise", SINGULAR, underflows=True, slow=True), exp=each(np.exp), exp2=each_real(np.exp2))
_add(Facts("elementwise", SINGULAR, slow=True), log=each(np.log), cosh=each_real(np.cosh))
_add(Facts("elementwise", SINGULAR), rsqrt=each_real(lambda a: 1 / np.sqrt(a)))
_add(Facts("elementwise", underflows=True), "igammac")
_add(Facts("elementwise", STEEP), acos=each_real(np.acos))
_add(Facts("elementwise", KINK, NONE), clamp=each(ops.clamp), max=each(np.maximum), min=each(np.minimum))
_add(Facts("elementwise", rounding=CORRECT, steps=True), rem=each(ops.remainder))
_add(
    Facts("elementwise"),
    "acosh acospi asinpi atan2pi atanpi bessel_i0e cospi digamma exp2m1 igamma igamma_grad_a lgamma "
    "log2 log2p1 nextafter polygamma regularized_incomplete_beta sinpi tanpi zeta",
    atan2=each_real(np.atan2),
)

# Flags and bits
_COMPARISON = Facts("elementwise", compares=True)
_add(_COMPARISON, eq=each(np.equal), le=each(np.less_equal), lt=each(np.less))
_add(_COMPARISON, ne=each(np.not_equal), ge=each(np.greater_equal), gt=each(np.greater))
_add(Facts("elementwise"), "eq_to le_to lt_to", is_finite=each(np.isfinite))
_add(Facts("logical"), "", **{"and": each(np.bitwise_and), "or": each(np.bitwise_or)})
_add(
    Facts("elementwise"),
    "clz mulhi population_count random_fold_in random_gamma random_seed shift_left shift_right_arithmetic "
    "shift_right_logical threefry2x32",
    **{"not": each(np.invert), "xor": each(np.bitwise_xor)},
)

# Reading and writing at computed places
_add(Facts("read", SELECT, NONE, slice(1)), "gather", dynamic_slice=ops.dynamic_slice)
_add(Facts("update_slice", SELECT, NONE, slice(2)), "dynamic_update_slice")
_add(Facts("write", SELECT, NONE, slice(0, 3, 2)), "scatter")
_add(Facts("write", SELECT, ORDERED, slice(0, 3, 2), cancels=True), "scatter-add")
_add(Facts("write", linear=slice(0, 3, 2)), "scatter-sub")
_add(Facts("write"), "scatter-max scatter-min scatter-mul")
_add(Facts("write"), "scatter_add scatter_max scatter_min scatter_mul scatter_sub")

# Along axes
_add(Facts("total", COPY, ORDERED, ALL, cancels=True), reduce_sum=ops.reduction(np.sum))
_add(Facts("cumulative", COPY, ORDERED, ALL, cancels=True), "cumsum")
_add(Facts("cumulative"), "cumlogsumexp cumprod")
_add(Facts("cumulative", rounding=NONE), "cummax cummin")
_add(Facts("extreme", KINK, NONE), reduce_max=ops.reduction(np.max), reduce_min=ops.reduction(np.min))
_add(Facts("extreme", orders=True), "argmax argmin")
_add(Facts("extreme"), "reduce_xor", reduce_and=ops.reduction(np.bitwise_and.reduce))
_add(Facts("extreme"), reduce_or=ops.reduction(np.bitwise_or.reduce))
_add(Facts("product", FINITE), reduce_prod=ops.reduction(np.prod))
_add(Facts("any_reduction"), "reduce")
_add(Facts("window_sum"), "reduce_window_sum")
_add(Facts("any_window"), "reduce_window reduce_window_max reduce_window_min select_and_gather_add")
_add(Facts("window_transpose"), "select_and_scatter select_and_scatter_add")
_add(Facts("sort", KINK, NONE, steps=True, orders=True), "sort")
_add(Facts("top_k", orders=True), "approx_top_k top_k")
_add(Facts("fourier"), "fft")

# Linear algebra
_add(Facts("dot", PRODUCT, ORDERED, ANY_ONE, cancels=True), dot_general=ops.dot)
_add(Facts("convolution", PRODUCT, ORDERED, ANY_ONE, cancels=True), "conv_general_dilated")
_add(Facts("factorisation", costly=True), "cholesky lu")
_add(Facts("factorisation", costly=True, ambiguous=True), "eig eigh qr svd")
_add(Facts("factorisation", ambiguous=True), "geqp3 geqrf schur")
_add(
    Facts("factorisation"),
    "cholesky_update hessenberg householder_product lu_pivots_to_permutation ormqr symmetric_product "
    "tridiagonal",
)
_add(Facts("triangular", costly=True), "triangular_solve")
_add(Facts("tridiagonal", costly=True), "tridiagonal_solve")
_add(Facts("linear_solve", costly=True), "custom_linear_solve")
_add(Facts("sparse_solve"), "spsolve")

# Programs inside programs
_add(Facts("call", KINK), "call checkpoint closed_call composite core_call eval_jaxpr jit pjit remat2")
_add(Facts("scan", KINK, cancels=True, costly=True), "scan")
_add(Facts("while_loop", KINK, cancels=True, costly=True), "while")
_add(Facts("branch", KINK, costly=True), "cond")
_add(Facts("custom_rule", KINK), "custom_jvp_call")
_add(Facts("custom_rule", KINK, costly=True), "custom_vjp_call")
_add(Facts("custom_batching"), "custom_vmap_call")
_add(Facts("high_level"), "call_hi_primitive")
_add(Facts("callback", costly=True, python="computes"), "pure_callback")
_add(Facts(python="computes"), "io_callback")
_add(Facts(python="prints"), "debug_callback debug_print")

# jax.experimental.sparse
_add(Facts("defined_in_jax", linear=ANY_ONE), "bcoo_dot_general bcsr_dot_general")
_add(
    Facts("defined_in_jax"),
    "bcoo_dot_general_sampled bcoo_extract bcoo_fromdense bcoo_sort_indices bcoo_spdot_general "
    "bcoo_sum_duplicates bcoo_todense bcoo_transpose bcsr_extract bcsr_fromdense bcsr_todense coo_fromdense "
    "coo_matmat coo_matvec coo_todense csr_fromdense csr_matmat csr_matvec csr_todense",
)

# Equinox, and the solvers built on it
_add(Facts("defined_in_jax"), "maybe_set vprim")
_add(Facts("defined_in_jax", costly=True), "linear_solve")
_add(Facts("assertion"), "announce_jaxpr nonbatchable nondifferentiable_backward nontraceable")
_add(Facts("select_if_vmap"), "select_if_vmap")
_add(Facts("unvmap"), "unvmap_all unvmap_any unvmap_max")
