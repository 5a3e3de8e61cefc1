"""The kernels on given noise: against JAX and NumPy, on two threads against one, and with a user's limiter."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import threadpoolctl
from timing import Work, available, header, in_turn, report, side_by_side

import dafw
import plain
import plain_plane

STEPS = 16


class UsersKoren(dafw.Limiter):
    @staticmethod
    def psi(r):
        return max(0.0, min(2 * r, (1 + 2 * r) / 3, 2.0))


def inputs(model: dafw.ForwardModel, members: int) -> tuple[np.ndarray, dafw.Window, np.ndarray]:
    window = dafw.Window(0, STEPS * model.time_step)
    # Small enough that no member subcycles, so that both sides do the same steps.
    noise = 0.1 * np.random.default_rng(0).standard_normal((members, *model.noise_shape(window)))
    return np.tile(model.initial(None, {}), (members, 1)), window, noise


def ours(model: dafw.ForwardModel, members: int = 64, threads: int | None = None) -> Callable[[], np.ndarray]:
    given = inputs(model, members)

    def work() -> np.ndarray:
        dafw.set_threads(threads)
        return model.advance(*given, {})[0]

    return work


def with_jax(model: dafw.ForwardModel) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    time_step, cells = model.time_step, model.cells
    drift, basis = model.drift((np.arange(cells) + 1) / cells), plain.fields(cells)[1]
    bound = np.sqrt(2 * abs(np.log(time_step)))

    def slope(back, ahead):
        sign = jnp.sign(back)
        a, b = sign * back, sign * ahead
        return sign * jnp.maximum(0, jnp.minimum(2 * jnp.minimum(a, b), (a + 2 * b) / 3))

    def euler(q, courant):
        ahead = jnp.roll(q, -1, -1) - q
        back = jnp.roll(ahead, 1, -1)
        right, left = q + slope(back, ahead) / 2, jnp.roll(q - slope(ahead, back) / 2, -1, -1)
        flux = jnp.maximum(courant, 0) * right + jnp.minimum(courant, 0) * left
        return q - (flux - jnp.roll(flux, 1, -1))

    def step(q, normals):
        courant = cells * (drift * time_step + np.sqrt(time_step) * jnp.clip(normals, -bound, bound) @ basis)
        second = 0.75 * q + 0.25 * euler(euler(q, courant), courant)
        return (q + 2 * euler(second, courant)) / 3, None

    advance = jax.jit(lambda q, noise: jax.lax.scan(step, q, noise)[0])
    state, _, noise = inputs(model, 64)
    state, noise = jnp.asarray(state), jnp.asarray(noise.swapaxes(0, 1))
    return lambda: advance(state, noise).block_until_ready()


def with_numpy(model: dafw.ForwardModel, members: int) -> Callable[[], np.ndarray]:
    corners = np.meshgrid(*[np.linspace(0, 1, model.cells + 1)] * 2)
    psi = np.array([model.drift(*corners), *model.basis(*corners)]) * model.cells**2
    flow = np.stack([np.diff(psi, axis=1)[:, :, 1:], -np.diff(psi, axis=2)[:, 1:]], axis=1)
    state, _, noise = inputs(model, members)
    given = (
        state.reshape(members, *model.space.shape),
        flow[0] * model.time_step,
        flow[1:],
        noise * model.time_step**0.5,
    )
    return functools.partial(plain_plane.advance, *given)


def matrix_products(pool: ThreadPoolExecutor) -> tuple[Work, Work]:
    """Two unrelated pieces of arithmetic, in turn and at once: what a second thread can gain on this host just now."""

    def half(_: int) -> None:
        matrix, product = np.ones((2, 256, 256))
        for _ in range(100):
            np.matmul(matrix, matrix, out=product)

    return lambda: list(map(half, range(2))), lambda: list(pool.map(half, range(2)))


def checked(theirs: Callable[[], np.ndarray], mine: Callable[[], np.ndarray]) -> tuple[float, ...]:
    np.testing.assert_allclose(np.ravel(theirs()), mine().ravel(), atol=1e-12)
    return side_by_side(theirs, mine)


def main() -> None:
    header()
    line = dafw.load_experiment("twin")["koren-free"].model
    lines = {cells: attrs.evolve(line, cells=cells, time_step=line.time_step * 64 / cells) for cells in (64, 1024)}
    for cells, model in lines.items() if available("jax") else ():
        report(f"1-D, {cells} cells", "JAX", checked(with_jax(model), ours(model)))
        # The paper's flow goes one way, which spares the kernel the choice of a side.
        turning = attrs.evolve(model, drift=lambda x: np.sin(2 * np.pi * x) / 2)
        report(f"1-D, {cells} cells, flow both ways", "JAX", checked(with_jax(turning), ours(turning)))
    plane = attrs.evolve(dafw.load_experiment("swirl")["free"].model, drift_factor=None)
    report("2-D, 64 x 64", "NumPy", checked(with_numpy(plane, 32), ours(plane, 32)))
    with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        own, control = in_turn([(ours(plane, 32, 1), ours(plane, 32, 2)), matrix_products(pool)], 40)
    report("2-D on 2 threads", "1 thread", own)
    report("control: NumPy products on 2 threads", "1 thread", control)
    for cells, model in lines.items():
        users = attrs.evolve(model, limiter=UsersKoren)
        report(f"built-in Koren, {cells} cells", "a user's psi", checked(ours(users), ours(model)))
    dafw.set_threads(None)
