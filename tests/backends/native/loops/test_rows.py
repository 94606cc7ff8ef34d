"""One row costs one row, and code does not grow with the arrays."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from tests.backends.native.kernels import analysed, check_block, dense, native_sources, running
from tests.backends.native.models import MODELS, chain, flows, gathered, mapped, module_of, shooting

SMALL, LARGE = 400, 20_000
QUICK = (chain, gathered, flows, mapped, shooting)
MOSTLY_SLOW = [pytest.param(each, marks=() if each in QUICK else pytest.mark.slow) for each in MODELS]


@functools.cache
def compiled(model, n):
    analysis = analysed(module_of(*model(n)))
    return analysis, native_sources(analysis)


def check_rows(model):
    (shape, rows), (analysis, sources) = model(SMALL), compiled(model, SMALL)
    x, v = np.random.default_rng(1).uniform(-1, 1, (2, analysis.layout.pattern.shape[1]))
    with running(sources) as run:
        assert check_block(run, analysis, 0, dense(rows, shape, x, v), x, v) == 3


@pytest.mark.parametrize("model", MOSTLY_SLOW)
def test_single_rows_are_right(model):
    check_rows(model)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_single_rows_under_sanitizers(model, sanitized):
    check_rows(model)


@pytest.mark.parametrize("model", MOSTLY_SLOW)
def test_neither_the_code_nor_a_rows_loops_grow_with_the_size(model):
    small, large = ("".join(compiled(model, n)[1].generated.values()) for n in (SMALL, LARGE))
    assert large.count("\n") < 1.5 * small.count("\n")
    rows = re.findall(r"(?s)_row(?:_body)? GF_ROW\n\{.*?\n\}", large)
    assert len(rows) == 3
    assert max(map(int, re.findall(r"for \(.*? < (\d+);", "".join(rows))), default=0) < 100


@pytest.mark.parametrize("model", [chain, gathered])
def test_a_row_that_is_not_finite_says_so(model):
    analysis, sources = compiled(model, SMALL)
    x = np.where(np.arange(SMALL) == 7, np.nan, 0.5)
    with running(sources) as run:
        failed = run(0, SMALL * (SMALL + 2), x, rows=SMALL)[1][:: SMALL + 2] != 0
    np.testing.assert_array_equal(failed, analysis.layout.pattern.toarray()[:, 7])


def stepped(u):
    """The sums that lead to its test are rounded step by step, by their bits."""
    return lax.while_loop(lambda s: s[0] < 1 + u / 2, lambda s: (s[0] + 0.3, jnp.sin(s[1] + u)), (0.0, u))[1]


def looped(step):
    return (40, 3), jax.vmap(lambda u: lax.fori_loop(0, 3, lambda k, c: jnp.sin(step(c)), u))


BAND = np.eye(3) + np.eye(3, k=1) / 2
BATCHES = {
    "time steps": lambda: ((60,), jax.vmap(stepped)),
    "lookup": lambda: looped(lambda c: jnp.interp(c, np.linspace(-1, 1, 9), np.arange(9.0) ** 2 / 50)),
    "top_k": lambda: looped(lambda c: lax.top_k(c, 3)[0]),
    "pooling": lambda: looped(lambda c: lax.reduce_window(c, -np.inf, lax.max, (2,), (1,), "SAME")),
    "BCOO": lambda: looped(sparse.BCOO.fromdense(BAND).__matmul__),
    "BCSR": lambda: looped(sparse.BCSR.fromdense(BAND).__matmul__),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batched_loop_has_row_kernels_whatever_is_in_it(name):
    shape, rows = BATCHES[name]()
    analysis = analysed(module_of(shape, rows))
    x, v = np.random.default_rng(1).uniform(-1, 1, (2, np.prod(shape)))
    with running(native_sources(analysis)) as run:
        assert check_block(run, analysis, 0, dense(rows, shape, x, v), x, v) == 3


def test_a_loop_may_write_to_a_mutable_array():
    def squares(x):
        result = jax.new_ref(jnp.zeros(len(x)))
        lax.fori_loop(0, len(x), lambda k, _: jax.ref.set(result, k, x[k] ** 2), None)
        return result[...]

    x = np.linspace(1, 2, 6)
    with running(native_sources(analysed(module_of(6, squares)))) as run:
        np.testing.assert_allclose(run(0, 6, x)[1], x**2)
