"""Record what the installed release returns. README.md says when and how."""

import json
import sys
import warnings
from pathlib import Path

import jax
import matplotlib

import jax_cncdir as cd

from . import commands, programs
from .comparison import plain

QUICK = {program.__name__: program for program in programs.QUICK + commands.QUICK}
PROGRAMS = QUICK | {program.__name__: program for program in programs.SLOW + commands.SLOW}
STORED_DRAWS = 3


def run(name):
    """What a program returns, as it would be read back from its record."""
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("ignore", cd.DataNotice)
        return json.loads(json.dumps(plain(PROGRAMS[name]())))


def store_posterior(path):
    """A few draws of each chain, in ArviZ's NetCDF."""
    data = programs.skye_posterior().to_arviz()
    data.isel(draw=slice(STORED_DRAWS)).to_netcdf(str(path), engine="h5netcdf")


def record(names):
    """Write the records that this release's folder lacks."""
    folder = Path(__file__).parent / cd.__version__
    folder.mkdir(exist_ok=True)
    for name in names:
        if not (path := folder / f"{name}.json").exists():
            path.write_text(json.dumps(run(name), separators=(",", ":")) + "\n")
            print(f"Wrote {path} from {cd.__path__[0]}", flush=True)
    if not (folder / "posterior.nc").exists():
        store_posterior(folder / "posterior.nc")


if __name__ == "__main__":
    matplotlib.use("Agg")
    jax.config.update("jax_enable_x64", True)
    record(sys.argv[1:] or PROGRAMS)
