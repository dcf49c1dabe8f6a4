"""The manual's figures that need only the packaged data: the example galaxies, the correction, `csp` and `evolve`."""

import subprocess
import sys
from pathlib import Path

import dsps_bc as bc
from benchmarks.common import FIGURES
from dsps_bc.cli.runtime import use_compilation_cache
from dsps_bc.plot.style import new_figure

COMMANDS = {
    "csp": "csp --sfh exponential --tau 2 --recycling 0.5 --tau-v 1 --burst 9,0.05,0.3",
    "evolve": "evolve --sfh exponential --tau 1 --scale 1e11 --filter sdss_g0 --filter sdss_r0",
    "high-pass": "indices example:ngc3073",
}

if __name__ == "__main__":
    use_compilation_cache()
    fits = {"NGC 3522": bc.fit("example:ngc3522"), "NGC 3073": bc.fit("example:ngc3073")}
    bc.plot_fit(fits["NGC 3522"]).savefig(FIGURES / "ngc3522.png", dpi=100)
    figure = new_figure(9, 3.2)
    left, right = figure.subplots(1, 2)
    bc.plot_spectrum(fits["NGC 3522"], left, rest_frame=True, limits=(4800, 5400))
    bc.plot_sfh(fits, right)
    figure.savefig(FIGURES / "panels.png", dpi=100)
    bc.plot_correction(bc.load_correction()).savefig(FIGURES / "correction.png", dpi=90)
    program = Path(sys.executable).with_name("dsps-bc")
    for name, command in COMMANDS.items():
        subprocess.run([program, *command.split(), "--plot", FIGURES / f"{name}.png", "--overwrite"], check=True)
