"""Kummer-Beta treats its last part unlike the others, so results must say which that is."""

from __future__ import annotations

from ..distributions import KummerBeta
from .problem import Problem


def tilted_part(problem: Problem) -> str | None:
    """The part that the tilt acts on, or None in a family without one."""
    return problem.data.parts[-1] if issubclass(problem.family.law, KummerBeta) else None


def tilt_note(problem: Problem) -> str:
    """A sentence that names the tilted part, if there is one."""
    part = tilted_part(problem)
    return "" if part is None else f"{problem.family.name} tilts the last part, {part}."
