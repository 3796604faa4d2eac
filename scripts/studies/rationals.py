"""Derive the rational approximations in lawpal_jax/numerics/special.py.

    python -m scripts.studies.rationals

For each function it prints the largest relative error, and the coefficients of the numerator and
the denominator, from the constant term up. It needs mpmath.
"""

import mpmath as mp

mp.mp.dps = 60


def hazard_excess(w):
    """(1/R(x) - x) / w at w = 4/(x + 4), where R is the Mills ratio."""
    x = 4 / w - 4
    return (mp.npdf(x) / mp.ncdf(-x) - x) / w


def stirling_error(w):
    """x (log x! - Stirling's formula) at w = 1/x."""
    x = 1 / w
    return x * (mp.loggamma(x + 1) - (x + 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2)


def polynomial(coefficients, w):
    return sum(coefficient * w**power for power, coefficient in enumerate(coefficients))


def fit(function, degree, points=160):
    """Fit a ratio P / Q of polynomials of this degree to ``function`` on (0, 1), and print it.

    Each pass solves the linear least squares problem for (P - f Q) / (f Q') at Chebyshev points,
    where Q' is the last pass's denominator. As Q settles, that becomes the relative error.
    """
    nodes = [(1 + mp.cospi(mp.mpf(2 * i + 1) / (2 * points))) / 2 for i in range(points)]
    values = [function(w) for w in nodes]
    denominator = [1]
    for _ in range(6):
        rows, targets = [], []
        for w, value in zip(nodes, values, strict=True):
            weight = 1 / (value * polynomial(denominator, w))
            powers = [weight * w**power for power in range(degree + 1)]
            rows.append(powers + [-value * power for power in powers[1:]])
            targets.append(weight * value)
        solution = [float(c) for c in mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0]]
        numerator, denominator = solution[: degree + 1], [1.0, *solution[degree + 1 :]]
    errors = [
        abs(polynomial(numerator, w) / polynomial(denominator, w) / value - 1)
        for w, value in zip(nodes, values, strict=True)
    ]
    print(
        f"{function.__name__}: relative error {float(max(errors)):.1e}\n{numerator}\n{denominator}"
    )


if __name__ == "__main__":
    fit(hazard_excess, 8)
    fit(stirling_error, 7)
