"""Fitting many galaxies at once on accelerators.

Each galaxy's fit asks for compiled steps. Those that ask for the same step are taken together on the devices,
while a pool of threads does the others' work between steps. Galaxies leave as they converge and others take their
places, so each gets the same steps and random numbers as it would alone.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax

from dsps_bc.catalog.device_batch import Devices, Usage, signature
from dsps_bc.numerics.arrays import in_float64
from dsps_bc.samplers.steps import Step, Steps

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Progress(NamedTuple):
    """A fit's next step and its signature; or, where `step` is None, its result."""

    step: Step | None
    value: Any
    seconds: float


def _advance(fit: Steps[Any], answer: Any, precise: bool) -> _Progress:
    start = time.thread_time()
    with jax.enable_x64(precise):
        try:
            step = fit.throw(answer) if isinstance(answer, Exception) else fit.send(answer)
            while not step.needed:
                step = fit.send(None)
        except StopIteration as stop:
            return _Progress(None, stop.value, time.thread_time() - start)
    try:
        kind = signature(step)
        hash(kind)
    except Exception as error:
        return _advance(fit, error, precise)
    return _Progress(step, kind, time.thread_time() - start)


def _answers(devices: Devices, kind: Hashable, steps: list[Step]) -> list[Any]:
    """Each step's answer, or its exception. A batch that fails is halved until the culprits are alone."""
    try:
        return devices.together(kind, steps)
    except Exception as error:
        if len(steps) == 1:
            return [error]
    half = len(steps) // 2
    return _answers(devices, kind, steps[:half]) + _answers(devices, kind, steps[half:])


def in_batches(
    fits: Iterable[tuple[Item, Steps[Result]]], batch_size: int, *, threads: int = 1, usage: Usage | None = None
) -> Iterator[tuple[Item, Result]]:
    """Each item with its fit's result, as they finish. A step's exception is raised inside its own fit."""
    usage = Usage() if usage is None else usage
    devices, remaining, precise = Devices(batch_size, usage), iter(fits), in_float64()
    waiting: dict[Hashable, list[tuple[Item, Steps[Result], Step]]] = defaultdict(list)
    advancing: dict[Future[_Progress], tuple[Item, Steps[Result]]] = {}
    pool, start = ThreadPoolExecutor(threads), time.thread_time()
    try:
        while True:
            room = 2 * devices.size - len(advancing) - sum(map(len, waiting.values()))
            for item, fit in itertools.islice(remaining, room):
                advancing[pool.submit(_advance, fit, None, precise)] = item, fit
            kind = max(waiting, key=lambda each: len(waiting[each]), default=None)
            if kind is not None and (len(waiting[kind]) >= devices.size or not advancing):
                queue = waiting.pop(kind)
                batch, rest = queue[: devices.size], queue[devices.size :]
                if rest:
                    waiting[kind] = rest
                answers = _answers(devices, kind, [step for _, _, step in batch])
                for (item, fit, _), answer in zip(batch, answers, strict=True):
                    advancing[pool.submit(_advance, fit, answer, precise)] = item, fit
            elif not advancing:
                return
            else:
                for future in wait(advancing, return_when=FIRST_COMPLETED).done:
                    (item, fit), progress = advancing.pop(future), future.result()
                    usage.pooled_seconds += progress.seconds
                    if progress.step is None:
                        yield item, progress.value
                    else:
                        waiting[progress.value].append((item, fit, progress.step))
    finally:
        pool.shutdown(cancel_futures=True)
        usage.serial_seconds += time.thread_time() - start
