"""Many small ETKF analyses at once.

A site needs A⁻¹b and A^−½z, where A = I + Σρ·ssᵀ is members × members, b = Σρ·s·d, and z holds a
variable's anomalies. No eigenvectors are needed: Householder reflections make A tridiagonal, and
A^−½ = Σⱼ wⱼ(A + σⱼI)⁻¹ to round-off by a short quadrature (Hale, Higham and Trefethen, 2008).
Nothing branches on the data, so the last axis of every array runs over sites and vectorises.
"""

from functools import cache

import numpy as np
import scipy

from vfp_cli.support.arrays import TINY, Array
from vfp_cli.support.compiled import kernel

LANES = 64


@cache
def quadrature_rules() -> Array:
    """Return the quadrature rules.

    Rule k holds rows (σⱼ, wⱼ), then zeros. It serves eigenvalues from 1 to 4ᵏ⁺¹.
    """
    rules = np.zeros((20, 64, 2))
    for k, rule in enumerate(rules):
        top = 4.0 ** (k + 1)
        half = int(np.ceil(0.82 * np.log(16 * top)))
        step = scipy.special.ellipkm1(1 / top) / (2 * half)
        sn, cn, dn, _ = scipy.special.ellipj((np.arange(half) + 0.5) * step, 1 - 1 / top)
        shifts, weights = np.square(sn / cn), 2 / np.pi * step * dn / np.square(cn)
        # The upper nodes mirror the lower ones, where the elliptic functions are accurate.
        rule[: 2 * half, 0] = np.append(shifts, top / shifts)
        rule[: 2 * half, 1] = np.append(weights, weights * np.sqrt(top) / shifts)
    return rules


@kernel
def station_sums(residuals: Array, observations: Array, station: Array, stations: int) -> Array:
    """Sum for each station the lower triangle of Σssᵀ, row by row, and then Σs·d."""
    members = len(residuals)
    sums = np.zeros((stations, members * (members + 3) // 2))
    s = np.empty(members)
    for n, o in enumerate(observations):
        innovation = 0.0
        for i in range(members):
            innovation += residuals[i, o] / members
        for i in range(members):
            s[i] = innovation - residuals[i, o]
        place, k = station[n], 0
        for i in range(members):
            scaled = s[i] / (members - 1)
            for j in range(i + 1):
                sums[place, k] += scaled * s[j]
                k += 1
            sums[place, sums.shape[1] - members + i] += scaled * innovation
    return sums


@kernel
def _unpack(totals: Array, a: Array, b: Array) -> float:
    """Fill the lower triangle of A, and b; return a bound on the eigenvalues of every A."""
    members, lanes = b.shape
    top = 1.0
    for lane in range(lanes):
        total, k, trace = totals[lane], 0, 1.0
        for i in range(members):
            for j in range(i + 1):
                a[i, j, lane] = total[k]
                k += 1
            trace += a[i, i, lane]
            a[i, i, lane] += 1.0
            b[i, lane] = total[len(total) - members + i]
        top = max(top, trace)
    return top


@kernel
def _tridiagonalise(a: Array, below: Array, p: Array, dot: Array) -> None:
    """Factor A = QTQᵀ in place.

    T's diagonal stays in `a`; column k below it is v of a reflection I − vvᵀ.
    """
    members, lanes = p.shape
    for k in range(members - 1):
        dot[:] = 0.0
        for i in range(k + 1, members):
            for n in range(lanes):
                dot[n] += a[i, k, n] * a[i, k, n]
        for n in range(lanes):
            head = a[k + 1, k, n]
            norm = np.copysign(np.sqrt(dot[n]), head)
            below[k, n], a[k + 1, k, n] = -norm, head + norm
            dot[n] = 1 / np.sqrt(norm * (head + norm) + TINY) if dot[n] > 1e-200 else 0.0
        for i in range(k + 1, members):
            for n in range(lanes):
                a[i, k, n] *= dot[n]
                p[i, n] = a[i, i, n] * a[i, k, n]
            for j in range(k + 1, i):
                for n in range(lanes):
                    p[i, n] += a[i, j, n] * a[j, k, n]
                for n in range(lanes):
                    p[j, n] += a[i, j, n] * a[i, k, n]
        dot[:] = 0.0
        for i in range(k + 1, members):
            for n in range(lanes):
                dot[n] += 0.5 * p[i, n] * a[i, k, n]
        for i in range(k + 1, members):
            for n in range(lanes):
                p[i, n] -= dot[n] * a[i, k, n]
            for j in range(k + 1, i + 1):
                for n in range(lanes):
                    a[i, j, n] -= a[i, k, n] * p[j, n] + p[i, n] * a[j, k, n]


@kernel
def _reflect(a: Array, x: Array, back: bool, dot: Array) -> None:
    """Set x ← Qᵀx or, `back`, Qx."""
    members, lanes = x.shape
    for turn in range(members - 1):
        k = members - 2 - turn if back else turn
        dot[:] = 0.0
        for i in range(k + 1, members):
            for n in range(lanes):
                dot[n] += a[i, k, n] * x[i, n]
        for i in range(k + 1, members):
            for n in range(lanes):
                x[i, n] -= dot[n] * a[i, k, n]


@kernel
def _add_solves(a: Array, below: Array, rule: Array, xs: Array, outs: Array, work: Array) -> None:
    """Set outs = Σ w(T + σI)⁻¹xs, over the rows (σ, w) of `rule`."""
    members, lanes = below.shape
    pivot, y = work[0], work[1]
    outs[:] = 0.0
    for node in range(len(rule)):
        shift, weight = rule[node, 0], rule[node, 1]
        if weight == 0:
            break
        for n in range(lanes):
            pivot[0, n] = 1 / (a[0, 0, n] + shift)
        for i in range(1, members):
            for n in range(lanes):
                pivot[i, n] = 1 / (a[i, i, n] + shift - below[i - 1, n] ** 2 * pivot[i - 1, n])
        for slot in range(len(xs)):
            for n in range(lanes):
                y[0, n] = xs[slot, 0, n] * pivot[0, n]
            for i in range(1, members):
                for n in range(lanes):
                    y[i, n] = (xs[slot, i, n] - below[i - 1, n] * y[i - 1, n]) * pivot[i, n]
            carried = y[members - 1]
            for n in range(lanes):
                outs[slot, members - 1, n] += weight * carried[n]
            for i in range(members - 2, -1, -1):
                for n in range(lanes):
                    carried[n] = y[i, n] - below[i, n] * pivot[i, n] * carried[n]
                    outs[slot, i, n] += weight * carried[n]


@kernel
def update_sites(
    first: int, totals: Array, variables: Array, rules: Array, stack: Array, out: Array
) -> None:
    """Write mean + zᵀA⁻¹b + A^−½z into `out`, for the sites from `first` on.

    `totals` has a row for each: the tapered sum of `station_sums`. `stack` and `out` are shaped
    (times, members, state). A slot is one of a site's variables at one of those times.
    """
    members, last = stack.shape[1], first + len(totals)
    slots = len(stack) * len(variables)
    inverse = np.zeros((1, 2))
    inverse[0, 1] = 1.0
    for start in range(first, last, LANES):
        lanes = min(LANES, last - start)
        a, work = np.empty((members, members, lanes)), np.empty((5, members, lanes))
        z, root = np.empty((slots, members, lanes)), np.empty((slots, members, lanes))
        means, dot = np.zeros((slots, lanes)), np.empty(lanes)
        below, b, weights = work[2], work[3:4], work[4:5]
        top = _unpack(totals[start - first :], a, b[0])
        _tridiagonalise(a, below, work[0], dot)
        _reflect(a, b[0], False, dot)
        _add_solves(a, below, inverse, b, weights, work)
        for slot in range(slots):
            time, slot_variables = slot // len(variables), variables[slot % len(variables)]
            for i in range(members):
                for n in range(lanes):
                    z[slot, i, n] = stack[time, i, slot_variables[start + n]]
                    means[slot, n] += z[slot, i, n] / members
            for i in range(members):
                for n in range(lanes):
                    z[slot, i, n] -= means[slot, n]
            _reflect(a, z[slot], False, dot)
            for i in range(members):
                for n in range(lanes):
                    means[slot, n] += z[slot, i, n] * weights[0, i, n]
        rule = 0
        while rule + 1 < len(rules) and top > 4.0 ** (rule + 1):
            rule += 1
        _add_solves(a, below, rules[rule], z, root, work)
        for slot in range(slots):
            time, slot_variables = slot // len(variables), variables[slot % len(variables)]
            _reflect(a, root[slot], True, dot)
            for i in range(members):
                for n in range(lanes):
                    out[time, i, slot_variables[start + n]] = means[slot, n] + root[slot, i, n]
