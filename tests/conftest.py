import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests import shape_checks

shape_checks.install("dsps_bc")

# Where the workers fill the machine, XLA's threads only take cores from each other. So each worker keeps to its own.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(
        0, cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % workers :: workers] or cores
    )

from dsps_bc.cli.app import main  # noqa: E402
from dsps_bc.cli.runtime import use_compilation_cache  # noqa: E402
from dsps_bc.numerics import compiling  # noqa: E402

# Unlike a `with` block, the setting reaches every thread, and the variable every subprocess.
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"

# Compiling is most of the tests' time. Workers, commands and subprocesses all share what one has compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
# Most programs run only a few times here, so they are not optimised.
# On a GPU, tuning picks kernels by their timings, so that two processes would round differently.
# XLA aborts on a flag that it lacks, so they are tried first. JAX 0.12 lacks the last.
if "XLA_FLAGS" not in os.environ:
    quick = (
        "backend_optimization_level=0",
        "gpu_autotune_level=0",
        "cpu_parallel_codegen_split_count=1",
        "cpu_use_fusion_emitters=false",
    )
    for chosen in (quick, quick[:-1]):
        flags = {"XLA_FLAGS": " ".join(f"--xla_{flag}" for flag in chosen)}
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        if not subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode:
            os.environ |= flags
            break

# Tracing is much of the rest. It need not record where each operation came from, or stop often to collect garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
gc.set_threshold(100_000)

# In a test that is marked `optimised`, a fit's programs are compiled as for a user, except these brief ones.
BRIEF = {"target_evidence", "best_models", "linearise", "complete", "parameters_at", "describe", "_shares"}
usual_options = compiling.options_for
optimising = {"now": False}


def options_for(function):
    if optimising["now"] and getattr(function, "__name__", "") not in BRIEF:
        return (usual_options(function) or {}) | {"xla_backend_optimization_level": 2}
    return usual_options(function)


compiling.options_for = options_for
use_compilation_cache()

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The files that compile most come first, so that the short ones fill the workers' last minutes."""
    first = (
        "test_methods",
        "test_open_fit",
        "test_catalog",
        "test_own_components",
        "test_models",
        "test_manual",
        "test_bands",
        "test_table_runs",
        "test_one_program",
        "test_calibrate",
    )
    items.sort(key=lambda item: first.index(item.path.stem) if item.path.stem in first else len(first))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    wanted = item.get_closest_marker("optimised") is not None
    if wanted != optimising["now"]:
        optimising["now"] = wanted
        compiling.compiled.cache_clear()


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Linux allows a process 65,530 memory maps. Each compiled kernel keeps some, and XLA crashes without more."""
    maps = Path("/proc/self/maps")
    if request.node.get_closest_marker("slow") and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference data. Without it the test skips, or fails where the data is required."""
    folder = os.environ.get("DSPS_BC_REFERENCE_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    if os.environ.get("DSPS_BC_REQUIRE_REFERENCE_DATA"):
        pytest.fail(f"DSPS_BC_REFERENCE_DATA={folder!r} is not a folder")
    pytest.skip("DSPS_BC_REFERENCE_DATA is not set")


@pytest.fixture(scope="session")
def grid():
    from dsps_bc.io.grids import load_grid

    return load_grid()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(capsys):
    """Run `dsps-bc` in this process; returns (exit status, standard output, standard error)."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run
