"""Runs legs, blocks of members, or the tiles of one analysis, on Dask."""

import functools
import importlib
import itertools
import logging
import math
import pickle
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dafw._cycle.scenario import Scenario
from dafw._experiments.legs import SECONDS, Job, Leg, in_this_process, legs
from dafw._experiments.pool import ClusterError, Pool, WorkerDied
from dafw._experiments.worker import Reply
from dafw._interfaces import Advance, Filter, Parameters
from dafw._offline.tile_analysis import Analysed, Tile, analyse_tile
from dafw._results import CheckpointFile, Key
from dafw._state import Window
from dafw._support import Array, DafwError, InputError, located, serial_blas, unmasked

# The work submitted for each thread of a cluster. An adaptive one grows only if that would take it over 5 s.
_BACKLOG_SECONDS = 10.0
_BACKLOG_BYTES = 2**25  # finished legs must not pile up in memory


def _distributed() -> Any:
    try:
        return importlib.import_module("distributed")
    except ImportError:
        raise InputError(
            'running on workers needs the extra "dask": in dafw\'s folder, pip install ".[dask]"'
        ) from None


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new local cluster or of a running one, or None if neither is asked for."""
    if workers is not None and scheduler is not None:
        raise InputError("give --workers to start a cluster, or --scheduler to join one, but not both")
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _distributed()
    with ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its status page opens even with no dashboard
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        stack.callback(_close_quietly, client)
        batched = logging.getLogger("distributed.batched")  # it logs a lost scheduler with a traceback
        stack.callback(batched.setLevel, batched.level)
        batched.setLevel(logging.WARNING)
        yield client


def _close_quietly(client: Any) -> None:
    # A client that has lost its scheduler logs a traceback as it closes.
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        client.close()
    finally:
        logger.setLevel(level)


@contextmanager
def _pool(client: Any, function: Callable[..., Any]) -> Iterator[Pool]:
    with ExitStack() as stack:
        if isinstance(client.cluster, _distributed().LocalCluster):
            # It would close a worker for good that is restarting 15 s after an earlier death.
            settings = importlib.import_module("dask.config")
            stack.enter_context(settings.set({"distributed.deploy.lost-worker-timeout": "24h"}))
        pool = Pool(client, function)
        stack.callback(pool.clear)
        yield pool


def _is_loose(name: str, module: Any) -> bool:
    """Whether it is a user's module beside the scenario or the notebook, and so not installed on the workers."""
    file = (vars(module).get("__file__") or "") if isinstance(module, type(sys)) else ""
    return Path(file).name == f"{name}.py" and not (
        file.startswith((sys.prefix, sys.base_prefix)) or "-packages" in file
    )


def _pack(value: object) -> bytes:
    import cloudpickle

    sent = cloudpickle.list_registry_pickle_by_value()
    loose = [module for name, module in list(sys.modules.items()) if name not in sent and _is_loose(name, module)]
    try:
        for module in loose:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"the scenario cannot be sent to workers: {error}") from error
    finally:
        for module in loose:
            cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except ImportError as error:
        address = _distributed().get_worker().address
        raise ClusterError(
            f"the Dask worker {address} cannot load the scenario ({error}); install the same packages on every worker"
        ) from None


def _one_leg(packed: bytes, seed: int, checkpoint: CheckpointFile | None) -> Leg:
    try:
        scenario = _unpack(packed)
    except Exception as error:
        return Leg(0, [], None, True, error if isinstance(error, DafwError) else DafwError(repr(error)))
    leg = next(legs(Job((), scenario, seed, checkpoint), 2 * SECONDS))
    if leg.error is None or isinstance(leg.error, DafwError):
        return leg
    # The user's own exception class may not survive the way back.
    return attrs.evolve(leg, error=DafwError(f"{type(leg.error).__name__}: {leg.error}"))


def _depth(packed: bytes, leg: Leg, seconds: float) -> int:
    """How many legs like this one to submit for each thread of the cluster."""
    arrays = [rows.values for rows in leg.blocks]
    arrays += leg.checkpoint.arrays.values() if leg.checkpoint is not None else []
    size = len(packed) + sum(array.nbytes for array in arrays)
    return max(2, math.ceil(min(_BACKLOG_SECONDS / max(seconds, 0.1), _BACKLOG_BYTES / size)))


def on_cluster(client: Any, jobs: Iterable[Job]) -> Generator[tuple[Key, Leg], None, None]:
    """Do the jobs on workers. A leg is a pure function of its checkpoint, so Dask may repeat a lost one."""
    pack, waiting, depth = functools.cache(_pack), iter(jobs), 4

    def add(job: Job) -> None:
        pool.add(job, pack(job.scenario), job.seed, job.checkpoint)

    with _pool(client, _one_leg) as pool:
        while True:
            for job in itertools.islice(waiting, max(0, depth * max(1, pool.slots) - len(pool))):
                add(job)
            if not len(pool):
                return
            if (ended := pool.wait()) is None:
                continue
            job, outcome = ended
            if isinstance(outcome, WorkerDied):
                leg = Leg(0, [], None, True, DafwError("every worker that tried this run died"))
            elif isinstance(outcome, Exception):
                raise ClusterError(f"the Dask cluster failed: {type(outcome).__name__}: {outcome}") from outcome
            else:
                leg, depth = outcome.value, _depth(pack(job.scenario), outcome.value, outcome.seconds)
            if not leg.last:
                add(attrs.evolve(job, checkpoint=leg.checkpoint))
            yield job.key, leg


def _one_block(packed: bytes, *arguments: Any) -> Any:
    model = _unpack(packed)
    with serial_blas():
        returned = model.advance(*arguments)
    state, diagnostics = returned if isinstance(returned, tuple) else (returned, {})
    return model.space.join(state) if isinstance(state, Mapping) else unmasked(state, "the model's result"), diagnostics


def _spread(pool: Pool, blocks: int, scenario: Scenario) -> Advance:
    packed = _pack(scenario.model)

    def advance(state: Array, window: Window, noise: Array, parameters: Parameters) -> Any:
        parts = np.array_split(np.arange(len(state)), min(blocks, len(state)))
        outcomes: dict[int, Reply | Exception] = {}
        results = []
        try:
            for number, rows in enumerate(parts):
                own = {name: values[rows] for name, values in parameters.items()}
                arguments = state[rows], window, noise[rows], own
                pool.add(number, packed, *arguments)
            for number, rows in enumerate(parts):  # in order, so that the error reported is always the same
                while number not in outcomes:
                    if ended := pool.wait():
                        outcomes[ended[0]] = ended[1]
                outcome = outcomes[number]
                if isinstance(outcome, Exception):
                    with located(f"in the block that counts members from {rows[0]}"):
                        raise outcome
                results.append(outcome.value)
        finally:
            pool.clear()
        states, diagnostics = zip(*results, strict=True)
        joined = {name: np.hstack([part[name] for part in diagnostics]) for name in diagnostics[0]}
        return np.concatenate(states), joined

    return advance


def in_blocks(client: Any, blocks: int, jobs: Iterable[Job]) -> Generator[tuple[Key, Leg], None, None]:
    """Do the jobs in this process, with each model's members spread over the workers in this many blocks."""
    with _pool(client, _one_block) as pool:
        yield from in_this_process(jobs, functools.partial(_spread, pool, blocks))


def _one_tile(packed: bytes, tile: Tile) -> Analysed:
    return analyse_tile(_unpack(packed), tile)


def tiles_on_cluster(client: Any, filter: Filter, tiles: Iterable[Tile]) -> Generator[Analysed, None, None]:
    """Analyse the tiles on workers. Each takes its values along, so that they need none of the files."""
    packed, waiting = _pack(filter), iter(tiles)
    with _pool(client, _one_tile) as pool:
        while True:
            for tile in itertools.islice(waiting, max(0, 2 * max(1, pool.slots) - len(pool))):
                pool.add(tile.number, packed, tile)
            if not len(pool):
                return
            ended = pool.wait()
            if ended is None:
                continue
            number, outcome = ended
            if isinstance(outcome, Exception):
                with located(f"in tile {number}"):
                    raise outcome
            yield outcome.value
