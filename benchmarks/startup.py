"""Whole commands: the first ever, one with the compilation cache warm, and catalogues of two sizes.

Python's own bytecode is there beforehand, as it is after `pip install`.
"""

import compileall
import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT
from benchmarks.fit_speed import peer_seconds
from benchmarks.fits import sdss_index


def command(folder: Path, *arguments: object) -> tuple[float, float]:
    """The wall seconds and the peak GB of a `dsps-bc` command."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "dsps_bc", *map(str, arguments)],
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"dsps-bc {arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def catalogue(folder: Path, method: str, copies: int, galaxies: int) -> tuple[float, float]:
    """Each galaxy is listed `copies` times, with another E(B-V), so that every row is fitted."""
    listing = folder / f"{method}-{galaxies}-{copies}.csv"
    rows = [f"{path},{copy / 1000}" for path in list(sdss_index())[:galaxies] for copy in range(1, copies + 1)]
    listing.write_text("\n".join(["file,ebv", *rows]))
    return command(folder, "fit-catalog", listing, "--method", method, "--out", listing.with_suffix(""))


def main() -> None:
    for code in (sysconfig.get_path("purelib"), ROOT / "dsps_bc"):
        compileall.compile_dir(code, quiet=2)
    with tempfile.TemporaryDirectory() as name:
        folder, before = Path(name), peer_seconds()
        first = command(folder, "fit", "example:ngc3522", "--out", folder)
        warm = statistics.median_low(command(folder, "fit", "example:ngc3073", "--out", folder) for _ in range(5))
        peer = (before + peer_seconds(quiet=True)) / 2
        for title, (seconds, memory) in (("first ever", first), ("cache warm, median of 5", warm)):
            print(f"dsps-bc fit, {title}: {seconds:.1f} s = {seconds / peer:.0f} pPXF, {memory:.2f} GB", flush=True)
        for method, galaxies in (("nnls", 50), ("nuts", 8)):
            catalogue(folder, method, 1, 1)
            (few, little), (many, much) = (catalogue(folder, method, copies, galaxies) for copies in (1, 10))
            print(
                f"fit-catalog, {method}, {galaxies} and {10 * galaxies} spectra: {few:.0f} and {many:.0f} s "
                f"({many / few:.1f} times), {little:.2f} and {much:.2f} GB ({much / little:.2f} times)",
                flush=True,
            )


if __name__ == "__main__":
    main()
