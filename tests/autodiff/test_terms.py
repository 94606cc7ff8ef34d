"""Networks are differentiated term by term, to the same numbers as dense JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ops import segment_sum

import gefunc_py as gf
from gefunc_py.autodiff import blocks
from gefunc_py.harness.mock.host import Host
from tests.backends.native.kernels import analysed, check_block, dense, native_sources, running
from tests.backends.native.models import module_of

NODES = 60
WEIGHTS = np.random.default_rng(0).normal(size=(2, 5))


def _stepped(a, b):
    return jax.lax.fori_loop(0, 3, lambda _, c: jnp.sin(c + b), a)


FORMULAS = [
    lambda a, b, w: w * a * b * jnp.sin(a - b),
    lambda a, b, w: w * (a - 2 * b),
    lambda a, b, w: jnp.where(a > b, a**2, w * jnp.exp(b)),
    lambda a, b, w: jnp.tanh(jnp.stack([a, b], -1) @ WEIGHTS).sum(-1),
    lambda a, b, w: jax.nn.softplus(a * b) + _stepped(a, b),
]
SUMS = [
    lambda x, flow, tail, head: segment_sum(flow, tail, NODES) - segment_sum(flow, head, NODES),
    lambda x, flow, tail, head: (x**2).at[head].add(flow).at[tail].subtract(flow**2),
    lambda x, flow, tail, head: x * jnp.sin(segment_sum(flow, head - 2, NODES)),  # which drops some
    lambda x, flow, tail, head: flow[:NODES] + x.at[head + 3].add(flow, mode="clip"),
]


def network(seed):
    """Parallel arcs, loops, lone nodes and a hub; with periods or without; and one or two layers."""

    def rows(x):
        r, level = np.random.default_rng(seed), x
        tail, head = r.integers(0, NODES - 2, (2, 2 * NODES))
        tail[:25], tail[-3:], head[-6:] = 1, tail[-6:-3], tail[-1]
        for layer in range(1 + seed % 3 // 2):
            weights = r.normal(size=(len(tail), 1)[: x.ndim])
            far = level.at[head + 2 * layer].get(mode="fill", fill_value=0.5)
            flow = FORMULAS[(seed + layer) % len(FORMULAS)](level[tail], far, weights)
            level = SUMS[r.integers(len(SUMS))](x, flow, tail, head)
        return (jnp.sin(level) if seed % 5 == 1 else level) + 3 * x

    return (NODES, 2)[: 1 + seed % 2], rows


@pytest.fixture
def by_terms(monkeypatch):
    """Makes terms the choice whatever they cost, and lists the Jacobians."""
    made, compress = [], blocks.compress_by_terms

    def free(*arguments):
        made.append(compress(*arguments)[0])
        return made[-1], 0

    monkeypatch.setattr(blocks, "compress_by_terms", free)
    return made


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 10))]
)
def test_random_networks(seed, by_terms):
    shape, rows = network(seed)
    analysis = analysed(module_of(shape, rows))
    assert analysis.blocks[0].width == by_terms[0].width
    x, v = np.random.default_rng(seed).uniform(-1, 1, (2, np.prod(shape)))
    with running(native_sources(analysis)) as run:
        check_block(run, analysis, 0, dense(rows, shape, x, v), x, v)


def star(n, degree):
    tail, head = (
        np.r_[np.arange(n), np.zeros(degree, int)],
        np.r_[np.arange(1, n + 1) % n, 2 + np.arange(degree)],
    )

    def rows(x):
        flow = jnp.sin(x[tail] - x[head])
        return segment_sum(flow, tail, n) - segment_sum(flow, head, n)

    return rows


def test_a_hub_adds_only_its_own_terms():
    (plain,), (hub,) = (analysed(module_of(2000, star(2000, degree))).blocks for degree in (0, 1000))
    assert hub.width <= 2 * plain.width
    assert len(hub.jacobian.jaxpr.eqns) <= 2 * len(plain.jacobian.jaxpr.eqns)
    assert max(var.aval.size for eqn in hub.jacobian.jaxpr.eqns for var in eqn.outvars) <= 3000


def test_an_undefined_arc_fails_its_own_nodes_alone(by_terms, build):
    """The arc 1-2 has an infinite slope, and the arc 3-4 would be NaN if it were not switched off."""
    module, tail, head = gf.Module("pipes"), np.array([0, 1, 3, 4]), np.array([1, 2, 4, 5])
    module.variable("p", 6, start=[6, 5, 4, 3, 2, 1])
    module.parameter("is_open", 4, default=[1, 1, 0, 1])

    @module.equation
    def balance(p, is_open):
        flow = is_open * jnp.sqrt(p[tail] - p[head])
        return segment_sum(flow, tail, 6) - segment_sum(flow, head, 6) + p

    built = build(module, "native")
    with Host() as host:
        loaded = host.load(built.library, built.pattern)
        assert loaded.initialise().code == 0
        sweep = loaded.sweep([5, 1, 1, 1, 2, 1], dodrv=True)
    assert by_terms and sweep.codes.tolist() == [0, 1, 1, 0, 0, 0]
    found = built.pattern.astype(float)
    found.data = sweep.entries
    expected = [
        [1.25, -0.25, 0, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1.5, -0.5],
        [0, 0, 0, 0, -0.5, 1.5],
    ]
    np.testing.assert_allclose(found.toarray()[[0, 3, 4, 5]], expected)
