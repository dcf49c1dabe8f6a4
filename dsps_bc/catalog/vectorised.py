"""Fitting many galaxies at once on accelerators.

Each galaxy's fit asks for compiled steps. Those that ask for the same step are taken together on the devices,
while a pool of threads does the others' work between steps. Galaxies leave as they converge and others take their
places, so each gets the same steps and random numbers as it would alone.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax

from dsps_bc.catalog.device_batch import Devices, Kind, Usage
from dsps_bc.catalog.packing import Packed, packed
from dsps_bc.numerics.arrays import in_float64
from dsps_bc.samplers.steps import Steps

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Progress(NamedTuple):
    """The kind of a fit's next step, and its packed arguments; or None, and the fit's result."""

    kind: Kind | None
    value: Any
    seconds: float


def _advance(fit: Steps[Any], answer: Packed | Exception | None, precise: bool) -> _Progress:
    start = time.thread_time()
    with jax.enable_x64(precise):
        try:
            step = fit.throw(answer) if isinstance(answer, Exception) else fit.send(answer and answer.unpacked())
            while not step.needed:
                step = fit.send(None)
        except StopIteration as stop:
            return _Progress(None, stop.value, time.thread_time() - start)
        try:
            arguments = packed(step.arguments)
        except Exception as error:
            return _advance(fit, error, precise)
    return _Progress(Kind(step.function, arguments.layout), arguments, time.thread_time() - start)


def _answers(devices: Devices, kind: Kind, steps: list[Packed]) -> list[Any]:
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
    waiting: dict[Kind, list[tuple[Item, Steps[Result], Packed]]] = defaultdict(list)
    advancing: dict[Future[_Progress], tuple[Item, Steps[Result]]] = {}
    done: SimpleQueue[Future[_Progress]] = SimpleQueue()
    pool, start = ThreadPoolExecutor(threads), time.thread_time()

    def resume(item: Item, fit: Steps[Result], answer: Any) -> None:
        advancing[future := pool.submit(_advance, fit, answer, precise)] = item, fit
        future.add_done_callback(done.put)

    try:
        while True:
            room = 2 * devices.size - len(advancing) - sum(map(len, waiting.values()))
            for item, fit in itertools.islice(remaining, room):
                resume(item, fit, None)
            kind = max(waiting, key=lambda each: len(waiting[each]), default=None)
            if kind is not None and (len(waiting[kind]) >= devices.size or not advancing):
                queue = waiting.pop(kind)
                batch, rest = queue[: devices.size], queue[devices.size :]
                if rest:
                    waiting[kind] = rest
                answers = _answers(devices, kind, [step for _, _, step in batch])
                for (item, fit, _), answer in zip(batch, answers, strict=True):
                    resume(item, fit, answer)
            elif not advancing:
                return
            else:
                (item, fit), progress = advancing.pop(future := done.get()), future.result()
                usage.pooled_seconds += progress.seconds
                if progress.kind is None:
                    yield item, progress.value
                else:
                    waiting[progress.kind].append((item, fit, progress.value))
    finally:
        pool.shutdown(cancel_futures=True)
        usage.serial_seconds += time.thread_time() - start
