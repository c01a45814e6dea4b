"""Redraws the images in this folder."""

from pathlib import Path

import jax_cncdir as cd

HERE, X = Path(__file__).parent, cd.datasets.longleaf()
NAMES = ["CNcDir", "NcDir", "Dirichlet", "KummerBeta"]
fits = {name: cd.select_shapes(name, X).chosen for name in NAMES}
cd.plots.side_by_side(fits)[0].figure.savefig(HERE / "longleaf.png", dpi=85)
cd.plots.prior_predictive(cd.CNcDir)[0].figure.savefig(HERE / "prior_predictive.png", dpi=85)
