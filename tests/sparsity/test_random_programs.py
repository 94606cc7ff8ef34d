"""Seeded random programs, held against what running them shows."""

import numpy as np
import pytest

from gefunc_py import GefuncError, limits
from gefunc_py.sparsity import repetition
from gefunc_py.sparsity.elimination import reach
from gefunc_py.sparsity.rules import loops
from tests.sparsity import operations
from tests.sparsity.operations import NESTING, PLAIN, N, model, program
from tests.sparsity.oracle import analyse, assert_sound, observe


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


def assert_sound_by_every_route(function, monkeypatch):
    """Small programs are made to take the routes of large ones."""
    seen = observe(function, 2 * N, rounds=4, points=4)
    assert_sound(analyse(function, 2 * N), seen)
    for module, name, value in ((loops, "SHORT", 0), (repetition, "FEW", 0), (limits, "MAX_NONZEROS", 160)):
        monkeypatch.setattr(module, name, value)
        try:
            found = analyse(function, 2 * N)
        except GefuncError:
            assert module is limits
        else:
            assert_sound(found, seen)


@pytest.mark.parametrize("seed", seeds(12, 72))
def test_one_operation(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    assert_sound_by_every_route(model(PLAIN[seed % len(PLAIN)](rng), rng), monkeypatch)


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_control_flow_around_an_operation(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    function = NESTING[seed % len(NESTING)](rng, lambda: program(rng, 1, 0))
    assert_sound_by_every_route(model(function, rng), monkeypatch)


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_a_whole_program(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    assert_sound_by_every_route(model(program(rng, int(rng.integers(2, 5)), 2), rng), monkeypatch)


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_copying_a_loop_gives_the_pattern_of_stepping_through_it(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    loop = (operations.scan, operations.counted_loop)[seed % 2]
    function = model(loop(rng, lambda: operations.rearrangement(rng)), rng)
    stepped = analyse(function, 2 * N)
    monkeypatch.setattr(loops, "SHORT", 0)
    assert (analyse(function, 2 * N).pattern != stepped.pattern).nnz == 0


@pytest.mark.parametrize("seed", range(30))
def test_elimination_agrees_with_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    leaves, size = int(rng.integers(2, 30)), int(rng.integers(40, 200))
    count = int(size * rng.uniform(1, 6))
    parents = rng.integers(leaves, size, count)
    children = rng.integers(1, np.where(rng.random(count) < 0.02 * (seed % 2), size, parents))  # some cycles
    varies, roots = rng.random(count) < 0.1, rng.integers(0, 2 * size, 25)
    found, _ = reach((parents.astype("i4"), (2 * children + varies).astype("i4")), roots, leaves, size, 10**6)

    expected = np.zeros((len(roots), size))
    for row, root in zip(expected, roots, strict=True):
        waiting = [(root // 2, np.inf if root % 2 else 1)]
        while waiting:
            node, weight = waiting.pop()
            if node and row[node] < weight:
                row[node], own = weight, parents == node
                waiting += zip(children[own], np.where(varies[own], np.inf, weight), strict=True)
    np.testing.assert_array_equal(found.toarray(), expected[:, :leaves])
