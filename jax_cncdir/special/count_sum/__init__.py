"""The sum in the probability of counts under the non-central families.

With shapes a, rates r, counts n, and A and N the totals of a and n, let c_m be the coefficient of
t**m in prod_i 1F1(a_i + n_i; a_i; r_i t), times the a_i of every part that was counted. Then

    conditional (CNcDir):   S = sum_m c_m / (A + N)_m
    otherwise (NcDir):      S = sum_m c_m (A)_m / (A + N)_m  *  exp(-sum r) / A

The factors a_i and 1 / A take out the poles at zero shapes. `series` sums the first terms, which
is quick and suffices at small rates; `integral` serves all rates, and all second derivatives.
"""

from .dispatch import log_count_sum

__all__ = ["log_count_sum"]
