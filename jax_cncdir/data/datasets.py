"""Bundled data sets. `files/README.md` gives their sources and licences."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["longleaf", "mite", "skye"]


def _load(name: str) -> np.ndarray:
    with (resources.files(__package__) / "files" / name).open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)


def longleaf() -> np.ndarray:
    """The 346 compositions of Orsi (2021), from the positions (x, y) of 584 longleaf pines.

    Trees strictly inside the upper triangle of the 200 m square are kept, and each becomes
    (1 - y / 200, 1 - x / 200, the rest). Data of Platt, Evans and Rathbun (1988).

    >>> longleaf().shape
    (346, 3)
    """
    # In whole decimetres, the tree that lies on the diagonal does so exactly.
    x, y = np.rint(_load("longleaf.csv")[:, :2] * 10).T
    parts = np.column_stack([2000 - y, 2000 - x, x + y - 2000])
    return parts[(parts > 0).all(axis=1)] / 2000


def mite() -> pd.DataFrame:
    """Counts of 35 species of oribatid mites in 70 soil cores, from Borcard and Legendre (1994).

    The last five columns describe each core: SubsDens (substrate density), WatrCont (water
    content), and the factors Substrate, Shrub and Topo.

    >>> mite().shape
    (70, 40)
    """
    import pandas as pd

    with (resources.files(__package__) / "files" / "mite.csv").open() as file:
        # "None" is a level of Shrub.
        return pd.read_csv(file, keep_default_na=False)


def skye() -> np.ndarray:
    """Alkalis, iron oxide and magnesium oxide of 23 Skye lavas, from Aitchison (1986).

    >>> skye()[0].tolist()
    [0.52, 0.42, 0.06]
    """
    return _load("skye.csv") / 100


# What a config may name, with the names of the parts.
BUNDLED = {"longleaf": (longleaf, ("x1", "x2", "x3")), "skye": (skye, ("A", "F", "M"))}
