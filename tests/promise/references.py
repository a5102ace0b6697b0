"""Dense posteriors in extended precision, for kernels of one term."""

import numpy as np

from tests.sweep import precise
from tests.sweep.kernels import Kernel, Term


def kernel_of(family, *lengths, angles=(), variance=1.0):
    return Kernel([[Term(family if "(" in family else f"{family}(", lengths, angles, variance)]])


def entries(kernel, rows, columns):
    return kernel.block(rows.astype(precise.Long), columns.astype(precise.Long))


def inverted(kernel, points, h, noise, scale=None):
    """Without a drift."""
    scale = np.ones(len(points)) if scale is None else scale
    touched = np.flatnonzero(np.abs(h).sum(0))
    cross = scale[:, None] * (entries(kernel, points, points[touched]) @ (h * scale)[:, touched].T)
    system = precise.System(h[:, touched] @ cross[touched] + noise * np.eye(len(h)))
    prior = entries(kernel, points[:1], points[:1])[0, 0] * scale**2
    return precise.Posterior(system, cross, prior, np.zeros((len(points), 0)))


def kriged(kernel, sites, targets, noise):
    """Without a drift."""
    system = precise.System(entries(kernel, sites, sites) + noise * np.eye(len(sites)))
    prior = np.full(len(targets), entries(kernel, sites[:1], sites[:1])[0, 0])
    cross = entries(kernel, targets, sites)
    return precise.Posterior(system, cross, prior, np.zeros((len(targets), 0)))
