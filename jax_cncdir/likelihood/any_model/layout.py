"""Where each param site lies in the vector of coordinates, and what its elements are called."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .charts import Chart, Link

Shape = tuple[int, ...]


def element_labels(name: str, shape: Shape) -> list[str]:
    """Such as `w[0]` and `b[1, 2]`, in the order of `ravel`."""
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


class Site(NamedTuple):
    """A param site. `links` has the shape of its coordinates, which begin at `first`."""

    name: str
    shape: Shape
    first: int
    links: np.ndarray
    owners: np.ndarray
    """For each element, the position of the coordinate that it chiefly follows, or -1."""
    projective: bool

    @classmethod
    def of(cls, name: str, shape: Shape, first: int, chart: Chart, coordinates: Shape) -> Site:
        places = first + np.arange(math.prod(coordinates)).reshape(coordinates)
        if chart.owners is not None and places.size:
            owners = np.where(chart.owners < 0, -1, places[..., chart.owners])
        else:
            owners = places if coordinates == shape else np.full(shape, -1)
        links = np.broadcast_to(chart.links, coordinates)
        return cls(name, shape, first, links, owners, chart.projective)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.links.size)


class Layout:
    """All param sites. `u` stands for unconstrained coordinates, and `theta` for natural ones."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self.sites = {site.name: site for site in sites}
        links = np.concatenate([site.links.ravel() for site in sites])
        self.size, self.log, self.logit = len(links), links == Link.LOG, links == Link.LOGIT
        self.bounded = self.log | self.logit
        self.owners = np.concatenate([site.owners.ravel() for site in sites])
        self.labels = tuple(x for site in sites for x in element_labels(site.name, site.shape))
        self.coordinate_labels = [site.name for site in sites for _ in range(site.links.size)]
        for label, owner in zip(self.labels, self.owners, strict=True):
            if owner >= 0:
                self.coordinate_labels[owner] = label

    def by_site(self, elements: np.ndarray) -> dict[str, np.ndarray]:
        """A vector over all elements, as an array for each site."""
        sites = self.sites.values()
        pieces = np.split(elements, np.cumsum([site.owners.size for site in sites])[:-1])
        return {site.name: x.reshape(site.shape) for site, x in zip(sites, pieces, strict=True)}

    def pivoted(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same point, and which coordinates are free: of ratios, all but the largest."""
        u, free = u.copy(), np.ones(self.size, bool)
        for site in self.sites.values():
            if site.projective:
                rows, own = (x[site.span].reshape(-1, site.shape[-1]) for x in (u, free))
                if self.log[site.first]:
                    rows -= rows.max(axis=1, keepdims=True)
                sizes = rows if self.log[site.first] else np.abs(rows)
                own[np.arange(len(rows)), sizes.argmax(axis=1)] = False
        return u, free

    def natural(self, u: np.ndarray) -> np.ndarray:
        return np.select([self.log, self.logit], [np.exp(u), special.expit(u)], u)

    def unconstrained(self, theta: np.ndarray) -> np.ndarray:
        return np.select([self.log, self.logit], [np.log(theta), special.logit(theta)], theta)

    def stretch(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of theta in u, and the derivative of that in theta."""
        slope = np.where(self.bounded, theta * (1 - self.logit * theta), 1)
        return slope, self.bounded * (1 - 2 * self.logit * theta)
