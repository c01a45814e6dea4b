"""What the laws of recorded compositions share: a family's parameters, and one more."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

from jax import Array

from ..special.arrays import Numeric
from .moments import FixedSum
from .simplex import SimplexDistribution


class RecordedDistribution(FixedSum):
    """The law of what is recorded of a draw from `_family`. Its parts have a fixed sum."""

    _family: ClassVar[type[SimplexDistribution]]
    _recorded: ClassVar[str]
    """What is recorded, in words for a message."""
    concentration: Array

    def __init__(self, *values: Numeric, validate_args: bool | None = None, **named: Any) -> None:
        names = list(self.arg_constraints)
        if len(values) > len(names) or set(named) != set(names[len(values) :]):
            raise TypeError(f"{type(self).__name__} takes the parameters {', '.join(names)}")
        later = [named[name] for name in names[len(values) :]]
        super().__init__(*values, *later, validate_args=validate_args)

    @property
    def _law(self) -> Any:
        """The law of the composition itself."""
        return self._family._of(*(getattr(self, name) for name in self._family.arg_constraints))


def record_of(
    law: SimplexDistribution,
    kinds: Iterable[type[RecordedDistribution]],
    extra: Numeric,
    **options: Any,
) -> Any:
    """The one of `kinds` for the family of `law`, with its parameters and one more.

    A subclass of a family is served only if it keeps the density, on which the formulas rest.
    """
    kinds = list(kinds)
    for kind in kinds:
        family = kind._family
        if isinstance(law, family) and type(law)._log_kernel is family._log_kernel:
            return kind(*(getattr(law, name) for name in family.arg_constraints), extra, **options)
    raise NotImplementedError(
        f"{type(law).__name__} has no formula for {kinds[0]._recorded}; these families have: "
        + ", ".join(kind._family.__name__ for kind in kinds)
    )
