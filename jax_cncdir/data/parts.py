"""Which numeric columns of a table are the parts of a whole."""

from __future__ import annotations

import re

import numpy as np

from .notices import listing, notify
from .resolution import sample_rows

_LABEL = re.compile(
    r"(?i:(.*[\W_])?(id|no|nr|num|number|index|idx|row|obs|sample|year|code)\W*)"
    r"|.*[a-z]I[Dd]|#|Unnamed: \d+"
)
# Sums are constant if they vary this little, both beside their size and beside their columns.
_OF_TOTAL, _OF_COLUMNS = 0.025, 0.25


def _variation(x: np.ndarray) -> np.ndarray:
    """A spread along the first axis that a few bad rows do not move."""
    return np.quantile(
        np.abs(x - np.median(x, axis=0)), 0.75, axis=0, method="lower" if len(x) > 4 else "higher"
    )


def _constant_sum(x: np.ndarray) -> list[int]:
    """The columns whose sum is most nearly constant, or none if no sum is."""
    count, spread = x.shape[1], _variation(x)

    def misfit(chosen: frozenset[int]) -> float:
        if len(chosen) < 2:
            return np.inf
        total = x[:, sorted(chosen)].sum(axis=1)
        own, middle = float(_variation(total)), float(np.median(total))
        relative = own / max(float(np.linalg.norm(spread[sorted(chosen)])), 1e-300)
        return (
            round(relative, 9)
            if middle > 0 and own <= _OF_TOTAL * middle and relative <= _OF_COLUMNS
            else np.inf
        )

    # Parts usually stand together, with other columns at the ends. Where they do not, the weights
    # that best make each row sum to one pick them out.
    ends = range(min(count, 12))
    trials = [frozenset(range(i, count - j)) for i in ends for j in ends]
    for rows in (x, x[: len(x) // 2], x[len(x) // 2 :]):
        weights = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
        order = np.argsort(-weights).tolist()
        trials += [frozenset(order[:size]) for size in range(2, count + 1)]
    best = min(trials, key=lambda chosen: (misfit(chosen), -len(chosen)))
    if misfit(best) == np.inf:
        return []
    # A trace part hardly changes the spread of the sum, so keep one that brings it to its total.
    for j in sorted(set(range(count)) - best, key=lambda j: -np.median(x[:, j])):
        gaps = [
            min(np.mean(np.abs(x[:, sorted(c)].sum(axis=1) / t - 1)) for t in (1, 100))
            for c in (best, best | {j})
        ]
        if gaps[1] < min(gaps[0], _OF_TOTAL):
            best |= {j}
    return sorted(best)


def _is_label(name: str, values: np.ndarray) -> bool:
    whole = bool(np.all(values % 1 == 0))
    return whole and (
        bool(_LABEL.fullmatch(name)) or (len(values) > 3 and bool(np.all(np.diff(values) == 1)))
    )


def choose_parts(columns: dict[str, np.ndarray], remainder: bool) -> list[str]:
    """The names of the parts among numeric `columns`, with a notice unless that is all of them."""
    x = np.column_stack(list(columns.values()))
    # A column that is mostly missing cannot be a part, and would leave no complete rows.
    usable = np.isfinite(x).mean(axis=0) >= 0.3
    x = x[np.isfinite(x[:, usable]).all(axis=1)]
    if not len(x) or not usable.any():
        raise ValueError(
            f"no row has a number in each of {listing(columns)}; name the parts with --parts"
        )
    names = list(columns)
    plausible = [j for j in np.flatnonzero(usable).tolist() if not _is_label(names[j], x[:, j])]
    x = sample_rows(x, 200)
    constant = [j for j in plausible if np.ptp(x[:, j]) == 0 and len(x) > 1]
    varying = [j for j in plausible if j not in constant]

    chosen: list[int] = []
    if remainder:
        chosen, how = varying, "took as parts"
    else:
        for pool in (varying, [j for j in np.flatnonzero(usable).tolist() if j not in constant]):
            chosen = chosen or [
                pool[j] for j in (_constant_sum(x[:, pool]) if len(pool) > 1 else [])
            ]
        how = "took as parts the columns that sum to a constant:"
        _refuse_two_wholes(x, chosen, varying, names)
    if chosen or (constant and not varying):
        # A constant column is a part if the total needs it; the fit then says what is wrong with
        # it.
        total = np.median(x[:, chosen + constant].sum(axis=1))
        needed = np.isclose(total, [1, 100], rtol=0.01).any() and not remainder
        chosen = sorted(
            chosen + [j for j in constant if needed and (x[0, j] > 0.01 * total or x[0, j] == 0)]
        )
    if not chosen:
        chosen, how = (
            _counts(x, varying, names),
            "no columns sum to a constant, so took as counts of the parts",
        )
    left = [name for j, name in enumerate(names) if j not in chosen]
    if left or "counts" in how or (remainder and len(chosen) > 1):
        notify(
            f"{how} {listing(names[j] for j in chosen)}"
            + (f"; left out {listing(left)}" if left else "")
            + ". Use --parts to choose others"
        )
    return [names[j] for j in chosen]


def _refuse_two_wholes(
    x: np.ndarray, chosen: list[int], varying: list[int], names: list[str]
) -> None:
    splits = [(chosen[:i], chosen[i:]) for i in range(2, len(chosen) - 1)]
    others = [j for j in varying if j not in chosen]
    if chosen and len(others) > 1 and len(x) > 2 * len(others) + 4:
        splits.append((chosen, [others[j] for j in _constant_sum(x[:, others])]))
    for pair in splits:
        totals = [x[:, group].sum(axis=1) for group in pair]
        if all(
            t.any()
            and np.allclose(t, np.median(t), rtol=0.02)
            and np.isclose(np.median(t), [1, 100], rtol=0.01).any()
            for t in totals
        ):
            first, second = (listing(names[j] for j in group) for group in pair)
            raise ValueError(
                f"both ({first}) and ({second}) sum to a constant; name the parts with --parts"
            )


def _counts(x: np.ndarray, varying: list[int], names: list[str]) -> list[int]:
    """The columns to take when no sum is constant: whole numbers, less their totals."""
    total = x[:, varying].sum(axis=1)
    varying = [j for j in varying if len(varying) < 3 or not np.allclose(2 * x[:, j], total)]
    if len(varying) > 1 and np.all(x[:, varying] % 1 == 0):
        return varying
    raise ValueError(
        f"no columns among {listing(names)} sum to a constant. Name the parts with --parts (parts= "
        "in Python), or add --remainder (remainder=True) if one more part makes up the whole. "
        "For fit, pass just the parts, divided by their sum"
    )
