"""Print the Mills ratio coefficients of ``rmq/_simd_tails.h``. Needs mpmath."""

import mpmath as mp

mp.mp.dps = 50
TERMS = 20


def scaled_mills_ratio(u):
    """Q(z) / (t phi(z)), where t = 4 / (4 + z) and u = t - 5/8."""
    t = u + mp.mpf(5) / 8
    z = 4 / t - 4
    return mp.ncdf(-z) / mp.npdf(z) / t


if __name__ == "__main__":
    interval = [mp.mpf(4) / 14 - mp.mpf(5) / 8, mp.mpf(3) / 8]  # 0 <= z <= 10
    coefficients, error = mp.chebyfit(scaled_mills_ratio, interval, TERMS, error=True)
    print(", ".join(repr(float(c)) for c in reversed(coefficients)))
    print("largest error:", float(error))
