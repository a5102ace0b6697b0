"""Errors in the sense of docs/accuracy.md, as multiples of what the tolerance allows."""

import numpy as np

# No variance is held to less than this share of the prior's.
VARIANCE_FLOOR = 1e-10


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _over(error, allowed):
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(np.where(error == 0, 0, error / allowed)))


def norm_error(got, exact, tolerance):
    return _over(rms(got - exact), tolerance * rms(exact))


def mean_error(got, exact, tolerance, least_size=0):
    variation, size = rms(exact - exact.mean()), rms(exact)
    size = max(variation if variation > 1e-6 * size else size, least_size)
    return _over(rms(got - exact), tolerance * size)


def variance_error(got, exact, prior, tolerance):
    prior = np.where(prior > 0, prior, exact.max())
    floor = min(VARIANCE_FLOOR, tolerance) * np.maximum(prior, exact)
    return _over(np.abs(got - exact), np.maximum(tolerance * np.minimum(prior, 100 * exact), floor))


def sampled_variance_error(got, exact, prior, tolerance, sampling_error):
    """In units of 4 times the reported error, since the errors of all unknowns may go together."""
    allowed = np.maximum(tolerance * prior, min(VARIANCE_FLOOR, tolerance) * exact)
    misses = np.maximum(np.abs(got - exact) - allowed, 0) / np.maximum(exact, allowed)
    return _over(rms(misses), 4 * sampling_error)


def total_variance_error(got, exact, prior, tolerance):
    sizes = np.maximum.reduce([exact, np.minimum(prior, 100 * exact), 1e-3 * prior])
    return _over(np.abs(got - exact), tolerance * sizes)


def draws_error(deviations, variance, allowed):
    """How far the mean squares of draws lie from their variance, in units of 7 standard errors.

    The cube root of a chi-square is nearly normal. The variance may be off by `allowed`.
    """
    count = deviations.shape[1]
    squares = np.mean(deviations**2, axis=1)
    nearest = np.clip(squares, np.maximum(variance - allowed, 0), variance + allowed)
    gaps = np.abs(np.cbrt(squares) - np.cbrt(nearest))
    return _over(gaps, 7 * np.sqrt(2 / (9 * count)) * np.cbrt(nearest))
