"""Random programs against JAX, most of them under the sanitizers."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.sparse import csr_array

from gefunc_py.analysis import Block
from gefunc_py.analysis.result import EquationAnalysis
from gefunc_py.layout import Rows, Symbol
from gefunc_py.model.spec import Hooks
from tests import programs
from tests.backends.native.kernels import Case, analysed, check_block, dense, native_sources, running
from tests.backends.native.models import module_of, random_rows


def check_long_arrays(seed):
    shape, rows = random_rows(seed)
    analysis = analysed(module_of(shape, rows))
    x, v = np.random.default_rng(seed).uniform(-1, 1, (2, np.prod(shape)))
    with running(native_sources(analysis)) as run:
        return check_block(run, analysis, 0, dense(rows, shape, x, v), x, v)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_long_arrays(seed, sanitized):
    check_long_arrays(seed)


def check_rows_of(functions):
    """Each function's result as a block's values. It skips the analysis, and so can try many."""
    cases = [
        Case(rows, np.random.default_rng(0).uniform(-1, 1, shape), tolerance=1e-10)
        for shape, rows in functions
    ]
    kernels = [case.kernel("rows") for case in cases]
    blocks = tuple(Block((), 0, np.zeros(0, int), np.zeros(k.size, int), k, *[None] * 5) for k in kernels)
    rows = [Rows(Symbol(f"rows{k}", ()), 0, np.arange(b.values.size)) for k, b in enumerate(blocks)]
    layout = SimpleNamespace(rows=rows, pattern=csr_array((max(len(each.elements) for each in rows), 1)))
    alone = []
    with running(native_sources(EquationAnalysis("rows", layout, blocks, Hooks()))) as run:
        for number, (case, block) in enumerate(zip(cases, blocks, strict=True)):
            count, width = block.values.size, 2 + len(case.x)
            case.check(run(number, count, case.x)[1])
            status, found = run(number, count * width, case.x, rows=count)
            if status == 0:
                case.check(found[1::width])
            alone.append(status == 0)
    return alone


def differentiated(seed):
    shape, rows = random_rows(seed)
    if seed % 3 == 0:
        return shape, lambda x: jax.vmap(lambda v: jax.jvp(rows, (x,), (v,))[1])(jnp.stack([x, x * x]))
    return shape, rows


@pytest.mark.slow
def test_single_rows_of_many_programs(sanitized):
    assert sum(check_rows_of(map(differentiated, range(100, 112)))) >= 3


def test_loops_that_mix_their_cases_are_not_split():
    def loop(step):
        return (40, 3), lambda x: lax.fori_loop(0, 3, lambda k, c: jnp.sin(step(c, k)), x)

    def until(test, step):
        return (40,), lambda x: lax.while_loop(test, step, x)

    apart = [
        loop(lambda c, k: c[:, ::-1] + c.sum(1, keepdims=True)),
        loop(lambda c, k: c.at[:, k].add(np.arange(40.0)) @ np.arange(9.0).reshape(3, 3)),
        loop(lambda c, k: lax.cond(k == 1, lambda: jnp.sort(c), lambda: jnp.cumsum(c, 1))),
        loop(lambda c, k: lax.scan(lambda s, u: (s * u + c[:, 0], s), c[:, 1], c.T)[1].T),
    ]
    mixed = [
        loop(lambda c, k: c[::-1]),
        loop(lambda c, k: jnp.roll(c, 1, 0)),
        loop(lambda c, k: c + c[k]),
        loop(lambda c, k: c - c.mean(0)),
        loop(lambda c, k: c.at[k].set(0.5)),
        loop(lambda c, k: c.T.reshape(40, 3)),
        loop(lambda c, k: jnp.sort(c, 0)[:, ::-1]),
        loop(lambda c, k: jnp.cumsum(c, 0)[:, ::-1]),
        loop(lambda c, k: c[np.arange(40) ** 2 % 40]),
        until(lambda y: (y < 3).any(), lambda y: y + 1),
        until(lambda y: (y < 3).any(), lambda y: jnp.where(y < 3.5, y + 1, y)),
        ((40, 40), lambda x: lax.fori_loop(0, 3, lambda k, c: jnp.sin(c.T), x)),
    ]
    assert check_rows_of(apart + mixed) == [True] * len(apart) + [False] * len(mixed)


def test_each_kind_of_batch_gives_a_row_its_own_lane():
    def root(a):
        return lax.while_loop(lambda y: abs(y * y - a) > 1e-15 * a, lambda y: (y + a / y) / 2, a)

    def turned(u):
        return lax.fori_loop(0, 3, lambda k, z: z * z / 2 + 1j * u[2], u[0] + 1j * u[1]).imag

    batches = [
        ((3, 60), lambda x: jnp.sort(jnp.sin(x), 0) ** 2),  # whose result is a view
        ((60, 3), lambda x: lax.cumsum(jnp.sin(x), 1, reverse=True) ** 2),
        ((60, 3), lambda x: lax.map(lambda u: jnp.tanh(u * u.sum()), x)),
        ((60, 2), lambda x: jax.vmap(jax.vmap(root))(2 + x)),
        ((60, 3), jax.vmap(turned)),
    ]
    assert check_rows_of(batches) == [True] * len(batches)


@pytest.mark.slow
def test_short_arrays(sanitized):
    chosen = [each for each in map(programs.program, range(12)) if each.sense == "=="]
    analysis = analysed(programs.module_of(chosen))
    x, v = np.random.default_rng(0).uniform(-1, 1, (2, analysis.layout.pattern.shape[1]))
    with running(native_sources(analysis)) as run:
        for number, each in enumerate(chosen, 1):
            expected = [part[0] for part in programs.dense(each, x[None], programs.PARAMETER[None], v[None])]
            check_block(run, analysis, number, expected, x, v, programs.PARAMETER)
