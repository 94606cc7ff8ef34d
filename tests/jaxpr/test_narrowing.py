"""`where=` computes only the rows that it keeps, and changes neither their numbers nor their pattern."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend.core import jaxpr_as_fun

from gefunc_py.autodiff.prepare import prepare
from gefunc_py.jaxpr.basics import size, stage, walk
from gefunc_py.jaxpr.evaluation import compiled
from gefunc_py.sparsity import dependence

N, T = 6, 4
SHAPES = [(N, N, T), (N, T), (N, N)]
TABLE = np.random.default_rng(0).normal(size=(N, N, T)) * (np.arange(N * N * T).reshape(N, N, T) % 5 > 0)
ORDER = np.array([3, 0, 0, 5, 1, 2])
SEEDS = range(*map(int, os.environ.get("GEFUNC_SEEDS", "0-5").split("-")))


def each_pair(function):
    return jax.vmap(jax.vmap(function))


@jax.custom_jvp
def scaled(a, b):
    return jnp.sin(a) * b


@scaled.defjvp
def _(point, change):
    """This is not the derivative of the code, so that it shows if the rule is lost."""
    value = scaled(*point)
    return value, 2 * jnp.cos(point[0]) * change[0] + value * change[1]


@jax.custom_vjp
def pulled(a, b):
    return jnp.tanh(a) * b


pulled.defvjp(lambda a, b: (pulled(a, b), (a, b)), lambda s, w: (3 * w * s[1], jnp.sum(w * s[0])))


@jax.custom_jvp
def leaky(a):
    return jnp.sin(a)


leaky.defjvp(lambda point, change: (leaky(*point), change[0] + jnp.roll(change[0], 1, 0)))


@jax.custom_jvp
def counted(a):
    return a * lax.broadcasted_iota(float, a.shape, 0)


counted.defjvp(lambda point, change: (counted(*point), change[0]))


def halved(a):
    return lax.while_loop(lambda s: jnp.sum(s**2) > 0.3, lambda s: 0.5 * s + 0.01 * s[::-1], a)


def simulated(a, b):
    return lax.scan(lambda s, u: (jnp.tanh(s + u), s * u), b[0], a)[1]


def solved(a, b):
    return jnp.linalg.solve(jnp.outer(a, a) + 3 * jnp.eye(T), b)


def chosen(a):
    return lax.cond(a[0] > 0, jnp.sin, jnp.cumsum, a)


with jax.enable_x64(True):
    BAND = sparse.BCOO.fromdense(np.eye(T) + np.eye(T, k=1) / 2)

# Each takes two arrays over (i, j, t), and y(i,t) and p(i,j). The rows of these stay apart along i and j.
APART = {
    "arithmetic": lambda a, b, y, p: a * b + y[:, None] ** 2 - y * p[..., None],
    "constants": lambda a, b, y, p: jnp.where(TABLE > 0.5, a, TABLE * b) + TABLE[0] * jnp.arange(T),
    "transpose": lambda a, b, y, p: a * b.transpose(1, 0, 2),
    "lags": lambda a, b, y, p: (
        jnp.roll(a, 1, 0) * jnp.pad(b, ((0, 0), (1, 0), (0, 0)))[:, :-1] + a[::-1, :, ::-1]
    ),
    "reshape": lambda a, b, y, p: (
        jnp.sin(a.reshape(T, -1)).reshape(a.shape) + b.reshape(-1, T)[::-1].reshape(a.shape)
    ),
    "split": lambda a, b, y, p: (
        jnp.concatenate(jnp.split(a, [2], 1)[::-1], 1) * jnp.stack(jnp.unstack(b)[::-1])
    ),
    "tile": lambda a, b, y, p: jnp.tile(a[:3, ::2], (2, 2, 1)),
    "gather": lambda a, b, y, p: jnp.sin(a)[ORDER] * b[:, ORDER] + y[(ORDER[:, None] + ORDER) % N],
    "scatter": lambda a, b, y, p: b.at[ORDER].add(jnp.sin(a)),
    "scatter to pairs": lambda a, b, y, p: b.at[ORDER[::-1], :, ORDER % T].subtract(jnp.sin(a[..., 0])),
    "reductions": lambda a, b, y, p: jax.nn.softmax(a) * jnp.cumsum(b, 2) + jnp.prod(b, 2, keepdims=True),
    "sort": lambda a, b, y, p: jnp.sort(a) + jnp.take_along_axis(b, jnp.argmax(a, 2, keepdims=True), 2),
    "products": lambda a, b, y, p: a @ TABLE[0, :T] + jnp.einsum("it,jt->ij", y, jnp.cos(y))[..., None],
    "set": lambda a, b, y, p: a.at[..., 1].set(b[..., 0] * p),
    "convolve": lambda a, b, y, p: jax.vmap(lambda r: jnp.convolve(r, TABLE[0, 0, 1:], "same"))(
        a.reshape(-1, T)
    ).reshape(a.shape),
    "own rules": lambda a, b, y, p: jax.nn.relu(a) + jnp.logaddexp(b, y) + jnp.hypot(a, b),
    "custom_jvp": lambda a, b, y, p: jax.vmap(jax.vmap(scaled, (0, None)))(a, y),
    "custom_vjp": lambda a, b, y, p: jax.vmap(jax.vmap(pulled, (0, None)))(a, y[:, 0]),
    "while": lambda a, b, y, p: each_pair(halved)(a),
    "scan": lambda a, b, y, p: each_pair(simulated)(a, b),
    "fori": lambda a, b, y, p: lax.fori_loop(0, 3, lambda k, s: jnp.sin(s) + y * b[..., k, None], a),
    "cond": lambda a, b, y, p: lax.cond(p[0, 0] > 0, lambda: a * y, lambda: jnp.sin(b)),
    "map": lambda a, b, y, p: lax.map(lambda rows: lax.map(chosen, rows), a),
    "sparse": lambda a, b, y, p: each_pair(lambda u: BAND @ jnp.sin(u))(a),
    "top_k": lambda a, b, y, p: lax.top_k(a, T)[0] * jnp.copysign(b, a),
    "pooling": lambda a, b, y, p: lax.reduce_window(a, -np.inf, lax.max, (1, 1, 2), (1, 1, 1), "SAME"),
    "solve": lambda a, b, y, p: each_pair(solved)(a, b),
}
COUPLED = {
    "mean": lambda a, b, y, p: a - jnp.mean(b**2, 0) + jnp.cumsum(a, 1),
    "matmul": lambda a, b, y, p: jnp.einsum("ikt,kjt->ijt", a, b),
    "leaky rule": lambda a, b, y, p: leaky(a),
    "carried": lambda a, b, y, p: lax.scan(lambda s, u: (jnp.sin(s + u),) * 2, y, a)[1],
    "mixing loop": lambda a, b, y, p: lax.fori_loop(0, 2, lambda k, s: jnp.sin(s.transpose(1, 0, 2)) + b, a),
    "counting rule": lambda a, b, y, p: counted(a),
    "shared test": lambda a, b, y, p: halved(a),
    "moving index": lambda a, b, y, p: (
        a[jnp.argsort(p[0])] + jnp.take(b, ORDER + 2, 1, mode="fill", fill_value=1)
    ),
}
STEPS = APART | COUPLED


def mask_of(random):
    lengths = [n if random.random() < 0.7 else 1 for n in SHAPES[0]]
    mask = random.random(lengths) < random.choice([0.1, 0.3, 0.8])
    mask.flat[random.integers(mask.size)] = True
    return np.broadcast_to(mask, SHAPES[0])


def assert_same(function, mask, random, reverse=False):
    """The kept rows, their pattern and two orders of derivative are those of the whole function."""
    rows, jaxpr = np.flatnonzero(mask), stage(function, SHAPES)
    narrowed = prepare(jaxpr, rows)
    ours, whole = (
        dependence(j, [True, True, False], r) for j, r in ((narrowed, None), (prepare(jaxpr), rows))
    )
    assert (ours.pattern != whole.pattern).nnz == 0
    assert np.array_equal(ours.constant, whole.constant)
    weights = random.normal(size=len(rows))

    def both(x, y, p):
        def numbers(f):
            if reverse:
                return f(x, y), jax.grad(lambda *a: f(*a) @ weights, (0, 1))(x, y)
            return jax.jvp(lambda *a: jax.jvp(f, a, (TABLE, TABLE[0])), (x, y), (TABLE[::-1], TABLE[1]))

        ways = lambda *a: jaxpr_as_fun(narrowed)(*a, p)[0], lambda *a: function(*a, p).ravel()[rows]
        return [jnp.concatenate([part.ravel() for part in jax.tree.leaves(numbers(way))]) for way in ways]

    found, expected = compiled(stage(both, SHAPES))(*(random.normal(size=shape) for shape in SHAPES))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    return narrowed


QUICK = (
    "lags",
    "gather",
    "scatter to pairs",
    "products",
    "custom_jvp",
    "custom_vjp",
    "while",
    "leaky rule",
    "carried",
)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in STEPS]
)
def test_each_kind_of_step_computes_the_kept_rows_alone(name):
    mask = np.zeros((N, N, T), bool)
    mask[[4, 1], [2, 3]] = True

    def function(x, y, p):
        return STEPS[name](jnp.exp(x), jnp.cos(x), y, p)

    narrowed = assert_same(function, mask, np.random.default_rng(0), reverse=name == "custom_vjp")
    largest = max(size(eqn.outvars[0]) for eqn in walk(narrowed.eqns) if eqn.primitive.name == "exp")
    assert largest <= 6 * T if name in APART else largest > 6 * T


@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs_under_random_masks_agree_with_plain_jax(seed):
    random = np.random.default_rng(seed)
    names = random.choice(list(STEPS), random.integers(1, 4)).tolist()
    if "custom_vjp" in names:  # JAX has only reverse derivatives of it, and only forward ones of these
        names = [name for name in names if name not in ("while", "shared test")]
    others = random.integers(3, size=len(names))

    def function(x, y, p):
        arrays = [jnp.cos(x), x]
        for name, other in zip(names, others, strict=True):
            arrays.append(STEPS[name](jnp.tanh(arrays[-1]), arrays[other % len(arrays)], y, p))
        return arrays[-1] + arrays[-2]

    assert_same(function, mask_of(random), random, reverse="custom_vjp" in names)


def test_a_program_does_not_grow_with_the_number_of_paths():
    def smoothed(x):
        for _ in range(60):
            x = jnp.sin(x[:-2] + x[2:]) * x[1:-1]
        return x

    jaxpr = stage(smoothed, [(5000,)])
    narrowed = prepare(jaxpr, np.array([7, 3000]))
    assert len(narrowed.eqns) < 3 * len(jaxpr.eqns)
    assert max(size(eqn.outvars[0]) for eqn in narrowed.eqns) <= 2 * 121


@pytest.mark.parametrize("function", [lambda x: x, lambda x: TABLE, lambda x: jnp.ones_like(x)])
def test_a_result_that_takes_no_work(function):
    (found,) = jaxpr_as_fun(prepare(stage(function, SHAPES[:1]), np.array([1, 2, 50])))(-TABLE)
    assert np.array_equal(found, np.ravel(function(-TABLE))[[1, 2, 50]])


@pytest.mark.parametrize("axis", range(3))
def test_a_scattered_sum_masked_along_one_axis(axis):
    mask = np.indices(SHAPES[0])[axis] == 1
    assert_same(lambda x, y, p: APART["scatter to pairs"](x, x**2, y, p), mask, np.random.default_rng(0))
