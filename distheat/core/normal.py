"""The normal distribution in log space, for float32 on any device.

In float32, Φ(x) is 1 from x ≈ 5.4, and JAX's `log_ndtr` has lost most of its digits well before that.
These functions keep their relative precision in both tails. They use only arithmetic and short polynomials,
interpolated from SciPy's float64 functions on import, so that XLA vectorises them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

LARGEST = 1e12  # anomalies are clipped here, so that p·x² stays within float32
_LN2 = float(np.log(2))
_MEDIAN_RADIUS = float(np.sqrt(2 * _LN2))


def polynomial(function: Callable, degree: int, low: float, high: float) -> Callable[[jax.Array], jax.Array]:
    """The Chebyshev interpolant of a function, evaluated by Horner's rule about the middle of its range."""
    middle = (low + high) / 2
    fitted = Chebyshev.interpolate(lambda x: function(x + middle), degree, (low - middle, high - middle))
    coefficients = fitted.convert(kind=Polynomial).coef.tolist()

    def evaluate(x: jax.Array) -> jax.Array:
        x, total = x - middle, jnp.float32(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * x + coefficient
        return total

    return evaluate


def _exact_stretch(t: np.ndarray) -> np.ndarray:
    radius = _MEDIAN_RADIUS / t**2
    return -special.ndtri_exp(-(radius**2) / 2) / (radius - _MEDIAN_RADIUS)


# Φ(−a) = t · mills(t) · exp(−a²/2), where t = 3 / (3 + a)
_mills = polynomial(lambda t: special.erfcx(3 * (1 / t - 1) / np.sqrt(2)) / (2 * t), 10, 0, 1)
# −Φ⁻¹(exp(−r²/2)) = (r − r₀) · stretch(t), where r₀ is r at the median and t² = r₀ / r
_stretch = polynomial(_exact_stretch, 10, 0, 1)
# 2^f − 1 = f · growth(f)
_growth = polynomial(lambda f: _LN2 * special.exprel(_LN2 * f), 4, -0.5, 0.5)
# ln((1 + s) / (1 − s)) = s · odds(s²)
_odds = polynomial(lambda square: 2 * np.arctanh(np.sqrt(square)) / np.sqrt(square), 5, 0, 1 / 9)


def _split_exp2(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """2^x = scale · (1 + rest) for x ≤ 0. The scale is a power of two, built from its bits, or 0."""
    x = jnp.where(x > -127, x, -127)
    whole = jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    scale = jax.lax.bitcast_convert_type((whole + (2**23 + 127)), jnp.int32) << 23
    return jax.lax.bitcast_convert_type(scale, jnp.float32), (x - whole) * _growth(x - whole)


def exp2m1(x: jax.Array) -> jax.Array:
    """2^x − 1 for x ≤ 0, precise near 0."""
    scale, rest = _split_exp2(x)
    return scale * rest + (scale - 1)


def _log_near_one(x: jax.Array) -> jax.Array:
    """ln(1 + x) for x from −1/2 to 1."""
    ratio = x / (2 + x)
    return ratio * _odds(ratio * ratio)


def _split_log(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """ln x = whole + ln(1 + rest) for x > 0, with rest in [0, 1) read from the bits of x."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    mantissa = jax.lax.bitcast_convert_type(bits & (2**23 - 1) | (127 << 23), jnp.float32)
    return ((bits >> 23) - 127) * _LN2, mantissa - 1


def log1p(x: jax.Array) -> jax.Array:
    """ln(1 + x) for x in (−1, 0]. XLA's own is not vectorised on CPUs."""
    whole, rest = _split_log(1 + x)
    return _log_near_one(jnp.where(x > -0.5, x, rest)) + jnp.where(x > -0.5, 0, whole)


def log_cdf(x: jax.Array) -> jax.Array:
    """ln Φ(x), for x that is not NaN."""
    size = jnp.where(jnp.abs(x) < LARGEST, jnp.abs(x), LARGEST)
    t = 3 / (3 + size)
    factor, exponent = t * _mills(t), -size * size / 2
    scale, excess = _split_exp2(exponent / _LN2)
    whole, rest = _split_log(factor)
    upper = x > 0
    tail = factor * scale * (1 + excess)
    return _log_near_one(jnp.where(upper, -tail, rest)) + jnp.where(upper, 0, whole + exponent)


def from_log_cdf(log_probability: jax.Array) -> jax.Array:
    """The x for which ln Φ(x) is given. It stops near 13, where 1 − Φ underflows."""
    upper = log_probability > -_LN2
    whole, rest = _split_log(jnp.abs(exp2m1(log_probability / _LN2)))
    radius = jnp.sqrt(-2 * jnp.where(upper, whole + _log_near_one(rest), log_probability))
    size = (radius - _MEDIAN_RADIUS) * _stretch(jnp.sqrt(_MEDIAN_RADIUS / radius))
    return jnp.where(upper, size, -size)


def cdf(x: jax.Array) -> jax.Array:
    """Φ(x), for x that is not NaN."""
    size = jnp.where(jnp.abs(x) < LARGEST, jnp.abs(x), LARGEST)
    t = 3 / (3 + size)
    scale, excess = _split_exp2(-size * size / 2 / _LN2)
    tail = t * _mills(t) * scale * (1 + excess)
    return jnp.where(x > 0, 1 - tail, tail)


def density(x: jax.Array) -> jax.Array:
    """The standard normal density."""
    scale, excess = _split_exp2(-x * x / 2 / _LN2)
    return scale * (1 + excess) / np.sqrt(2 * np.pi)


def inverse_cdf(probability: jax.Array) -> jax.Array:
    """Φ⁻¹, the standard normal quantile, for probabilities strictly between 0 and 1."""
    upper = probability > 0.5
    whole, rest = _split_log(jnp.where(upper, 1 - probability, probability))
    radius = jnp.sqrt(-2 * (whole + _log_near_one(rest)))
    size = (radius - _MEDIAN_RADIUS) * _stretch(jnp.sqrt(_MEDIAN_RADIUS / radius))
    return jnp.where(upper, size, -size)
