"""What the host spends on each SDSS posterior while it feeds full batches to a device, which here may be the CPU.

python -m benchmarks.host_feed [BATCH]

Every fit is of one galaxy, so that no batch is part empty. The uploads include those that set a fit up.
A CPU runs the programs that stack and part a batch's arrays in the serial thread, so their time is also given apart.
"""

import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from dsps_bc.catalog import device_batch
from dsps_bc.catalog.device_batch import Usage, bytes_to_upload
from dsps_bc.catalog.threads import available_cores
from dsps_bc.catalog.vectorised import in_batches
from dsps_bc.catalog.work import Job
from dsps_bc.fitting.options import make_options
from dsps_bc.io.catalog_inputs import Entry
from dsps_bc.numerics.compiling import keepers, plainly_compiled
from dsps_bc.samplers.steps import one_blas_thread

OUTSIDE_STEPS: list[int] = []
STACKING: list[float] = []
PROGRAMS: list[str] = []


def counted(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        OUTSIDE_STEPS.append(sum(map(bytes_to_upload, jax.tree.leaves(arguments))))
        return function(*arguments)

    return call


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start, answer = time.thread_time(), function(*arguments)
        STACKING.append(time.thread_time() - start)
        return answer

    return call


def listed(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(devices: Any, kind: Any, *arguments: Any) -> Any:
        PROGRAMS.append(getattr(kind.function, "__name__", "?"))
        return function(devices, kind, *arguments)

    return call


@one_blas_thread()
def measure(size: int) -> None:
    keepers[:] = [lambda function, static: counted(plainly_compiled(function, static))]
    on_first = device_batch._on_first
    device_batch._on_first = lambda *program: timed(on_first(*program))
    device_batch.Devices._batch = listed(device_batch.Devices._batch)
    job, entry = Job(make_options(), {}, None, None), Entry("example:ngc3073")
    for usage in (Usage(), Usage()):  # the first pass compiles
        OUTSIDE_STEPS.clear()
        STACKING.clear()
        PROGRAMS.clear()
        with mock.patch("jax.device_put", counted(jax.device_put)):
            fits = ((entry, job.steps(entry)) for _ in range(size))
            rows = [row for _, row in in_batches(fits, size, threads=available_cores(), usage=usage)]
    milliseconds = np.array([usage.serial_seconds, sum(STACKING), usage.pooled_seconds]) * 1e3 / size
    print(f"Batches of {size}; each galaxy, with {rows[0]['draws']} draws:")
    print("  serial {:.1f} ms, of which {:.1f} in the programs that stack arrays; pooled {:.0f}".format(*milliseconds))
    print(f"  uploaded {(usage.uploaded_bytes + sum(OUTSIDE_STEPS)) / size / 1e6:.2f} MB")
    print(f"The batch returns to the host {len(PROGRAMS)} times: {', '.join(PROGRAMS)}.")


if __name__ == "__main__":
    measure(int(sys.argv[1]) if sys.argv[1:] else 32)
