"""What a function really depends on, found by running it. It shares no code with the analysis."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.sparsity import dependence

jax.config.update("jax_enable_x64", True)

PARAMETERS = 6


def analyse(function, n):
    """`function` takes n variables and PARAMETERS parameters."""
    return dependence(jax.make_jaxpr(function)(np.zeros(n), np.zeros(PARAMETERS)), [True, False])


def constants(found):
    matrix = found.pattern.copy()
    matrix.data = found.constant.copy()
    return matrix.toarray()


@dataclass
class Observed:
    depends: np.ndarray  # a value moved, or a derivative was not zero
    varies: np.ndarray  # two slopes differed, with the same parameters
    degree: int  # at least this
    finite: float  # the share of values that could be used


def _compiled(function, n):
    def values(x, p):
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(function(x, p))])

    quickly = {"xla_backend_optimization_level": 0}
    for jacobian in (jax.jacfwd, jax.jacrev, lambda f: lambda x, p: jnp.full((f(x, p).size, n), jnp.nan)):
        try:
            both = jax.jit(lambda x, p, jacobian=jacobian: (values(x, p), jacobian(values)(x, p)))
            compiled = both.lower(np.zeros(n), np.zeros(PARAMETERS)).compile(quickly)
        except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate it that way
            continue
        return lambda x, p: [np.asarray(result) for result in compiled(x, p)]
    raise AssertionError("the function does not run")


def _draw(rng, n):
    """Smooth points, and points full of ties and zeros."""
    if rng.random() < 0.2:
        return rng.integers(-2, 4, n).astype(float)
    return rng.normal(rng.choice([0, 0, 1, -1]), rng.choice([0.3, 1, 2]), n)


def observe(function, n, rounds=8, points=6, noise=1e-9):
    run, rng = _compiled(function, n), np.random.default_rng(0)
    m = run(np.zeros(n), np.zeros(PARAMETERS))[0].size
    depends, varies, degree, usable = np.zeros((m, n), bool), np.zeros((m, n), bool), 0, []
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            p, slopes, errors = _draw(rng, PARAMETERS), [], []
            for _ in range(points):
                x, steps = _draw(rng, n), rng.choice([-1, 1], n) * rng.uniform(0.2, 4, n)
                value, jacobian = run(x, p)
                moved = np.stack([run(x + step, p)[0] for step in np.diag(steps)], 1)
                error = noise * (1 + np.abs(value[:, None]) + np.abs(moved))
                slopes += [(moved - value[:, None]) / steps, jacobian + 0 * value[:, None]]
                errors += [error, noise * (1 + np.abs(jacobian))]
                usable.append(np.isfinite(value).mean() if m else 1)
                line = np.stack([run(x + k * steps / 3, p)[0] for k in range(4)])
                for order in (1, 2, 3):
                    if (np.abs(np.diff(line, order, 0)) > 10 * noise * (1 + np.abs(line).max(0))).any():
                        degree = max(degree, order)
            slopes, errors = np.array(slopes), np.array(errors)
            slopes[~np.isfinite(slopes)] = np.nan
            depends |= (np.abs(slopes) > errors).any(0)
            for sort in (
                slice(0, None, 2),
                slice(1, None, 2),
            ):  # a custom rule need not agree with the values
                slope, margin = slopes[sort], 100 * errors[sort]
                varies |= np.fmax.reduce(slope - margin) > np.fmin.reduce(slope + margin)
    return Observed(depends, varies, degree, float(np.mean(usable)))


def assert_sound(found, seen):
    assert np.argwhere(seen.depends & ~found.pattern.toarray()).tolist() == [], "lost nonzeros"
    assert np.argwhere(seen.varies & constants(found)).tolist() == [], "false constants"
    assert found.degree >= seen.degree, "too low a degree"


def assert_exact(found, seen):
    assert_sound(found, seen)
    assert np.argwhere(found.pattern.toarray() & ~seen.depends).tolist() == [], "needless entries"
    assert np.argwhere(seen.depends & ~seen.varies & ~constants(found)).tolist() == [], "missed constants"
