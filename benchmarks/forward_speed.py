"""The forward model's speed beside DSPS and Bagpipes, on JAX's default device.

python -m benchmarks.forward_speed [spectra] [observed] [prepared] [photometry] [memory] [--galaxies N] [--million N]

It needs only the packaged data. The peers come with the `bench` extra; one that is not installed is left out.
Times are wall times for one galaxy. The cores that a side kept busy are its CPU time over its wall time.
"""

import argparse
import contextlib
import importlib.util
import io
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dsps_bc as bc
from benchmarks.common import ROOT, peak_memory_gb
from dsps_bc.catalog import batch

# Age, e-folding time, metallicity, tau_v and mu.
TYPICAL = np.array([10.0, 2.0, 0.012, 1.0, 0.3])
LOWEST, HIGHEST = np.array([1.0, 0.1, 1e-4, 0.01, 0.1]), np.array([13.0, 10.0, 0.05, 3.0, 1.0])
EDGES_GYR = np.array([0.0, 0.01, 0.1, 1.0, 2.5, 5.0, 12.0])
MAPPED_GALAXIES = 1024
LEAST_SECONDS = 1.5


class Timing(NamedTuple):
    """The median seconds for one galaxy, the cores that were busy, and the precision."""

    seconds: float
    cores: float
    precision: str


def model(parameters: Any) -> tuple[Any, Any, Any]:
    age, tau, metallicity, tau_v, mu = parameters
    return bc.sfh.Delayed(age, tau), metallicity, bc.dust.CharlotFall(tau_v, mu)


def draw(count: int) -> np.ndarray:
    return np.exp(np.random.default_rng(0).uniform(np.log(LOWEST), np.log(HIGHEST), (count, 5))).T


def binned_model(count: int) -> tuple[Any, Any, Any]:
    fractions = np.random.default_rng(0).dirichlet(np.ones(EDGES_GYR.size - 1), count)
    return bc.sfh.AgeBins(EDGES_GYR, fractions), *model(draw(count))[1:]


def sdss() -> list[Any]:
    return [bc.load_filter(f"sdss_{band}0") for band in "ugriz"]


def timed(label: str, call: Callable[[], Any], count: int = 1, precision: str = "float32") -> Timing:
    """Time a call that makes `count` galaxies, and print the result."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    first, times, busy = once(), [], time.process_time()
    while len(times) < 3 or sum(times) < LEAST_SECONDS:
        times.append(once())
    cores, seconds = (time.process_time() - busy) / sum(times), float(np.median(times))
    print(f"  {label:62s}{1e6 * seconds / count:10.1f} us; compiling {max(first - seconds, 0):.1f} s", flush=True)
    return Timing(seconds / count, cores, precision)


def ratio(label: str, peer: str, theirs: Timing, ours: Timing, target: int | None = None) -> None:
    """Print how many times faster we are."""
    sides = (f"{name} {x.precision} on {x.cores:.1f} cores" for name, x in (("ours", ours), (peer, theirs)))
    aim = f"; target {target}" if target else ""
    print(f"{label}: {theirs.seconds / ours.seconds:.1f} times {peer} ({', '.join(sides)}{aim})", flush=True)


def installed(peer: str) -> bool:
    if missing := importlib.util.find_spec(peer) is None:
        print(f"  {peer} is not installed")
    return not missing


def dsps_timings(grid: bc.SSPGrid) -> tuple[Timing, Timing, Timing]:
    """In float32, with one dust screen only: a spectrum and a gradient at their fastest, and a single gradient."""
    before = jax.config.read("jax_enable_x64")
    from dsps.sed.stellar_sed import calc_rest_sed_sfh_table_lognormal_mdf

    jax.config.update("jax_enable_x64", before)  # importing DSPS switches it on

    def spectrum(parameters: jax.Array, flux: jax.Array) -> jax.Array:
        age, tau, metallicity, tau_v, _ = parameters
        times = age * jnp.linspace(0.005, 1, 100)
        axes = (np.log10(grid.metallicity), np.log10(np.maximum(grid.age_gyr, 5e-5)))
        history = (times, times * jnp.exp(-times / tau), jnp.log10(metallicity), 0.2)
        sed = calc_rest_sed_sfh_table_lognormal_mdf(*history, *axes, flux, age).rest_sed
        return sed * jnp.exp(-tau_v * (grid.wavelength / 5500) ** -0.7)

    name, count = f"DSPS, {grid.wavelength.size} pixels", 16 if jax.default_backend() == "cpu" else 128
    flux, point, points = (jnp.asarray(np.array(x), dtype=float) for x in (grid.flux, TYPICAL, draw(count).T))
    found = []
    for what, function in (("spectrum", spectrum), ("gradient", slopes(spectrum))):
        one, many = jax.jit(function), jax.jit(jax.vmap(function, (0, None)))
        looped = timed(f"{name}, one {what}", partial(one, point, flux))
        found.append(min(looped, timed(f"{name}, {what} under vmap", partial(many, points, flux), count)))
    return found[0], found[1], looped


def slopes(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.grad(lambda *arguments: jnp.log(function(*arguments)).sum())


def one_spectrum(parameters: jax.Array, grid: bc.SSPGrid) -> jax.Array:
    return bc.rest_spectrum(grid, *model(parameters))


def spectra(options: argparse.Namespace) -> None:
    """Rest-frame spectra over 3500-9500 A or the whole grid, each of its own history, metallicity and dust."""
    whole, count = bc.load_grid(), options.galaxies
    grid = whole.crop(3500, 9500)
    low_rank, many, binned = grid.low_rank(), model(draw(count)), binned_model(count)
    exact = timed(f"batch.rest_spectra, {count} galaxies", lambda: batch.rest_spectra(grid, *many), count)
    factored = timed("batch.rest_spectra, low rank", lambda: batch.rest_spectra(low_rank, *many), count)
    error = jnp.abs(batch.rest_spectra(low_rank, *many) / batch.rest_spectra(grid, *many) - 1).max()
    print(f"  largest error of low rank: {100 * float(error):.3f} %")
    timed("batch.rest_spectra, six shared age bins", lambda: batch.rest_spectra(grid, *binned), count)

    arguments = jax.device_put((TYPICAL, grid))
    timed("rest_spectrum", partial(jax.jit(one_spectrum), *arguments))
    gradient = timed("rest_spectrum, gradient", partial(jax.jit(slopes(one_spectrum)), *arguments))
    arguments = jax.device_put((TYPICAL, low_rank))
    factored_gradient = timed("the same, low rank", partial(jax.jit(slopes(one_spectrum)), *arguments))

    mapped, arguments = jax.vmap(one_spectrum, (0, None)), jax.device_put((draw(MAPPED_GALAXIES).T, whole))
    label = f"jit(vmap(rest_spectrum)), whole grid, {MAPPED_GALAXIES} galaxies"
    values = timed(label, partial(jax.jit(mapped), *arguments), MAPPED_GALAXIES)
    gradients = timed("the same, gradient", partial(jax.jit(slopes(mapped)), *arguments), MAPPED_GALAXIES)
    print(f"  peak memory before DSPS: {memory_used()}")
    if installed("dsps"):
        (peer, _, peer_gradient), (peer_whole, peer_gradients, _) = dsps_timings(grid), dsps_timings(whole)
        ratio(label, "DSPS", peer_whole, values, 30)
        ratio("The same, gradient", "DSPS", peer_gradients, gradients, 30)
        ratio("batch.rest_spectra, exact", "DSPS", peer, exact)
        ratio("batch.rest_spectra, low rank", "DSPS", peer, factored, 100)
        ratio("One spectrum's gradient", "DSPS", peer_gradient, gradient, 10)
        ratio("The same, low rank", "DSPS", peer_gradient, factored_gradient, 10)


def bagpipes_timing(spectrum: bc.Spectrum, *, binned: bool) -> Timing:
    with contextlib.redirect_stdout(io.StringIO()):
        import bagpipes

    history = {"age": 10.0, "tau": 2.0}
    if binned:
        history = {"bin_edges": list(1e3 * EDGES_GYR)} | {f"dsfr{i}": 0.0 for i in range(1, EDGES_GYR.size - 1)}
    name = "continuity" if binned else "delayed"
    components = {
        "redshift": spectrum.redshift,
        "veldisp": 150.0,
        "dust": {"type": "CF00", "Av": 0.3, "eta": 3.0, "n": 0.7},
        name: history | {"massformed": 10.0, "metallicity": 0.6},
    }
    galaxy = bagpipes.model_galaxy(components, spec_wavs=spectrum.wavelength)
    return timed(
        f"Bagpipes model update, {'age bins' if binned else 'delayed'} (CPU)",
        lambda: galaxy.update(components),
        precision="float64",
    )


def observed(_options: argparse.Namespace) -> None:
    """One spectrum on the pixels of an SDSS galaxy, from the grid: any history, dust, redshift and dispersion."""
    spectrum = bc.read_spectrum("example:ngc3522")
    grid = bc.load_grid().crop(3500, 9500)
    instrument = bc.Instrument(grid, spectrum.wavelength, spectrum.resolution_kms)

    @jax.jit
    def general(parameters: jax.Array, grid: bc.SSPGrid, instrument: bc.Instrument) -> jax.Array:
        luminosity, (redshift, sigma) = one_spectrum(parameters[:5], grid), parameters[5:]
        return bc.observed_spectrum(
            instrument, luminosity, redshift=redshift, log_mass_formed=10.0, kinematics=bc.Kinematics(sigma)
        )

    ours = []
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            arguments = jax.device_put((np.append(TYPICAL, [spectrum.redshift, 150.0]), grid, instrument))
            label = f"rest_spectrum and observed_spectrum, {precision}"
            ours.append(timed(label, partial(general, *arguments), precision=precision))
    if installed("bagpipes"):
        peer = bagpipes_timing(spectrum, binned=False)
        ratio("One observed spectrum, each in its default precision", "Bagpipes", peer, ours[0], 30)
        ratio("One observed spectrum, in like precision", "Bagpipes", peer, ours[1], 30)


def prepared(_options: argparse.Namespace) -> None:
    """The same pixels as a fit evaluates them: age bins, with templates made once. Bagpipes does the general job."""
    spectrum = bc.read_spectrum("example:ngc3522")
    fit = bc.prepare(spectrum)
    ours = timed("prepare(spectrum).spectrum", lambda: fit.spectrum(fit.best))
    if installed("bagpipes"):
        ratio("One prepared spectrum", "Bagpipes", bagpipes_timing(spectrum, binned=True), ours)


def photometry(options: argparse.Namespace) -> None:
    """SDSS ugriz, and the standard indices."""
    grid, filters, count = bc.load_grid(), sdss(), options.galaxies // 2
    many, coarse, own = model(draw(count)), grid.coarsen(300), np.linspace(0.01, 1, count)
    for label, table, redshift in (
        ("own redshifts", grid, own),
        ("own redshifts, grid.coarsen(300)", coarse, own),
        ("one redshift, grid.coarsen(300)", coarse, 0.1),
    ):
        call = partial(batch.magnitudes, table, *many, filters=filters, redshift=redshift)
        timed(f"batch.magnitudes, {label}", call, count)
    timed("batch.indices", lambda: batch.indices(grid, *many), count)


def memory_used() -> str:
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return f"{peak_memory_gb():.2f} GB on the host" + (f", {on_device / 1e9:.2f} GB on the device" if on_device else "")


def catalogue(count: int) -> None:
    grid, many, filters, start = bc.load_grid().coarsen(300), binned_model(count), sdss(), time.perf_counter()
    assert np.isfinite(batch.magnitudes(grid, *many, filters=filters, redshift=0.1)).all()
    print(f"  {count:9,d} galaxies: {time.perf_counter() - start:.1f} s with compiling; peak {memory_used()}")


def memory(options: argparse.Namespace) -> None:
    """SDSS ugriz at one redshift, for six shared age bins and grid.coarsen(300), each in a fresh process."""
    for count in (options.million // 10, options.million):
        code = f"from benchmarks.forward_speed import catalogue; catalogue({count})"
        subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def main() -> None:
    # Memory comes first, before this process has claimed an accelerator's.
    sections = (memory, spectra, observed, prepared, photometry)
    names = [section.__name__ for section in sections]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(names)}; by default spectra and observed")
    parser.add_argument("--galaxies", type=int, default=4096)
    parser.add_argument("--million", type=int, default=1_000_000)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(names):
        parser.error(f"no section {min(unknown)}")
    for section in sections:
        if section.__name__ in (options.sections or ("spectra", "observed")):
            print(section.__doc__, flush=True)
            section(options)
    devices = jax.local_devices()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"Cores open to either side: {cores}.")
    print(f"Device: {len(devices)} x {devices[0].device_kind} ({devices[0].platform}), JAX {jax.__version__}.")


if __name__ == "__main__":
    main()
