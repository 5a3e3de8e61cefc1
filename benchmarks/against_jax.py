"""Whole runs against a time loop that JAX compiles: the fastest thing that a user could write instead."""

import functools
from typing import Any

from timing import available, header, report, side_by_side, with_new_seeds

import dafw
import plain


def twin() -> Any:
    """The bootstrap filter of `twin`. Row 0 is the truth, and a run returns the members and their CRPS."""
    import jax
    import jax.numpy as jnp

    velocity, modes = plain.fields(64)

    def koren(back: Any, ahead: Any) -> Any:
        sign = jnp.sign(back)
        limit = 2 * jnp.minimum(sign * ahead, sign * back)
        return sign * jnp.maximum(0, jnp.minimum(limit, sign * (back + 2 * ahead) / 3))

    def euler(q: Any, courant: Any) -> Any:
        ahead = jnp.roll(q, -1, -1) - q
        back = jnp.roll(ahead, 1, -1)
        left, right = q + koren(back, ahead) / 2, jnp.roll(q - koren(ahead, back) / 2, -1, -1)
        flux = jnp.maximum(courant, 0) * left + jnp.minimum(courant, 0) * right
        return q - flux + jnp.roll(flux, 1, -1)

    def step(q: Any, normals: Any) -> Any:
        courant = 64 * (velocity * plain.DT + plain.DT**0.5 * normals.clip(-3.08, 3.08) @ modes)
        return (q + 2 * euler(0.75 * q + 0.25 * euler(euler(q, courant), courant), courant)) / 3, None

    def window(carry: Any, key: Any) -> Any:
        (q, log_weights), keys = carry, jax.random.split(key, 3)
        q = jax.lax.scan(step, q, jax.random.normal(keys[0], (16, 65, 16)))[0]
        log_weights -= ((q[1:, ::2] - q[0, ::2] - 0.1 * jax.random.normal(keys[1], (32,))) ** 2).sum(1) / 0.02
        weights = jax.nn.softmax(log_weights)
        low, points = 1 / (weights @ weights) <= 32, (jax.random.uniform(keys[2]) + jnp.arange(64)) / 64
        members = q[1:][jnp.where(low, jnp.searchsorted(weights.cumsum(), points).clip(0, 63), jnp.arange(64))]
        log_weights = jnp.where(low, 0, log_weights)
        weights = jax.nn.softmax(log_weights)
        pairs = (weights[:, None, None] * weights[:, None] * abs(members[:, None] - members)).sum((0, 1))
        crps = weights @ abs(members - q[0]) - pairs / 2
        return (q.at[1:].set(members), log_weights), (members, crps.mean())

    def run(key: Any) -> Any:
        start = jnp.tile(plain.initial(64), (65, 1)), jnp.zeros(64)
        return jax.lax.scan(window, start, jax.random.split(key, 64))[1]

    return jax.jit(run)


def lorenz96(size: int, inflation: float, square_root: bool) -> Any:
    """The EnKF or ETKF of `lorenz96`. Row 0 is the truth, and a run returns the members and their RMSE."""
    import jax
    import jax.numpy as jnp

    def slope(x: Any) -> Any:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8

    def window(x: Any, key: Any) -> Any:
        first = slope(x)
        second = slope(x + 0.025 * first)
        third = slope(x + 0.025 * second)
        x, keys = x + 0.05 / 6 * (first + 2 * second + 2 * third + slope(x + 0.05 * third)), jax.random.split(key)
        observed, mean = x[0] + jax.random.normal(keys[0], (40,)), x[1:].mean(0)
        anomalies = x[1:] - mean
        if square_root:
            values, vectors = jnp.linalg.eigh(anomalies @ anomalies.T / (size - 1) + jnp.eye(size))
            shift = (observed - mean) @ anomalies.T @ (vectors / values) @ vectors.T @ anomalies / (size - 1)
            members = mean + shift + (vectors / values**0.5) @ vectors.T @ anomalies
        else:
            errors, products = jax.random.normal(keys[1], anomalies.shape), anomalies.T @ anomalies
            gain = jax.scipy.linalg.solve(products + (size - 1) * jnp.eye(40), products, assume_a="pos")
            members = x[1:] + (observed + errors - errors.mean(0) - x[1:]) @ gain
        members = members.mean(0) + inflation * (members - members.mean(0))
        return x.at[1:].set(members), (members, jnp.sqrt(((members.mean(0) - x[0]) ** 2).mean()))

    def run(key: Any) -> Any:
        start = jnp.eye(40)[0] + 0.03 * jax.random.normal(key, (size + 1, 40))
        return jax.lax.scan(window, start, jax.random.split(key, 1001))[1]

    return jax.jit(run)


def run_jax(run: Any) -> None:
    import jax

    jax.block_until_ready(run(jax.random.key(0)))


def main() -> None:
    header()
    if not available("jax"):
        return
    import jax

    jax.config.update("jax_enable_x64", True)
    classic = dafw.load_experiment("lorenz96")
    unrotated = classic["etkf"].replace({"filter.rotation": False}, metrics="rmse")
    for work, ours, theirs in [
        ("twin, koren-bootstrap", dafw.load_experiment("twin")["koren-bootstrap"], twin()),
        ("lorenz96, enkf", classic["enkf"].replace(metrics="rmse"), lorenz96(40, 1.06, False)),
        ("lorenz96, etkf, no rotation", unrotated, lorenz96(24, 1.013, True)),
    ]:
        report(work, "JAX", side_by_side(functools.partial(run_jax, theirs), with_new_seeds(ours.run), 15))
