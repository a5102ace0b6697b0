"""Kriging as a scikit-learn regressor. Needs the extra hcov[sklearn]."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hcov._arrays import Floats, real_array, whole_number
from hcov._client import Client
from hcov._covariance import Covariance
from hcov._errors import require
from hcov._extras import needs_extra
from hcov._fit import fit
from hcov._posterior import Posterior, krige
from hcov.kernels import Kernel

with needs_extra("sklearn", "scikit-learn 1.6 or later"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["Regressor"]


def _unmasked(name: str, value: Any) -> Any:
    """scikit-learn would use the values under a mask. As NaN, it refuses them."""
    return real_array(name, value) if isinstance(value, np.ma.MaskedArray) else value


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Gaussian-process regression from all samples at once. X has a column per coordinate.

    kernel, noise: with `optimize`, the form to fit and where the search begins. The noise is a
        variance, or one per training sample.
    drift: "none", "constant", "linear" or "quadratic".
    prior_mean: the known part of the mean, one number.
    optimize: fit the kernel and the noise by restricted maximum likelihood.
    fixed: parameters that `optimize` must hold, as in `hcov.fit`.
    lonlat, method, tolerance, client: as in `hcov.Covariance`.

    After `fit` it has `kernel_`, `noise_`, `drift_` (the coefficients by name), `X_train_`,
    `y_train_`, and `optimum_`, which is the `hcov.Fit`, or None without `optimize`.
    """

    def __init__(
        self,
        kernel: Kernel | str = "exponential",
        *,
        noise: ArrayLike = 0.0,
        drift: str = "constant",
        prior_mean: float = 0.0,
        optimize: bool = True,
        fixed: str | Sequence[str] = (),
        lonlat: bool = False,
        method: str = "auto",
        tolerance: float | None = None,
        client: Client | None = None,
    ) -> None:
        self.kernel = kernel
        self.noise = noise
        self.drift = drift
        self.prior_mean = prior_mean
        self.optimize = optimize
        self.fixed = fixed
        self.lonlat = lonlat
        self.method = method
        self.tolerance = tolerance
        self.client = client

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "drift_")

    def _prior(self, points: Floats, kernel: Kernel | str) -> Covariance:
        return Covariance(
            points,
            kernel,
            lonlat=self._lonlat,
            method=self.method,
            tolerance=self.tolerance,
            client=self.client,
        )

    def _krige(self, targets: Floats, **wanted: Any) -> Posterior:
        prior = self._prior(targets, self.kernel_)
        return krige(prior, self.X_train_, self.y_train_, noise=self.noise_, **self._mean, **wanted)

    def _targets(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        return np.asarray(validate_data(self, _unmasked("X", X), dtype=np.float64, reset=False))

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keeps a copy of the data. A fit that fails leaves the regressor unfitted."""
        self.__dict__.pop("drift_", None)
        require(isinstance(self.drift, str), "drift: it must be the name of a trend")
        require(np.ndim(self.prior_mean) == 0, "prior_mean: it must be one number")
        sites, values = validate_data(
            self,
            _unmasked("X", X),
            _unmasked("y", y),
            dtype=np.float64,
            y_numeric=True,
            ensure_min_samples=2 if self.optimize else 1,
        )
        self.X_train_, self.y_train_ = np.array(sites), np.array(values, np.float64)
        # Kept, so that set_params cannot pair the fitted kernel with another model.
        self._lonlat = self.lonlat
        self._mean: dict[str, Any] = {"drift": self.drift, "prior_mean": self.prior_mean}
        prior = self._prior(sites, self.kernel)
        self.optimum_ = None
        self.kernel_ = Kernel(str(self.kernel))
        noise = real_array("noise", self.noise)
        self.noise_: float | Floats = noise.copy() if noise.ndim else float(noise)
        if self.optimize:
            self.optimum_ = fit(prior, self.y_train_, noise=noise, fixed=self.fixed, **self._mean)
            self.kernel_, self.noise_ = self.optimum_.kernel, self.optimum_.noise
        # One target is enough to find a bad model now, and to leave the sites' system in the cache.
        self.drift_ = self._krige(sites[:1]).drift
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """The posterior mean, and if asked the field's deviation or covariance, without noise."""
        require(not (return_std and return_cov), "return_std, return_cov: ask for at most one")
        targets = self._targets(X)
        each = sparse.identity(len(targets), format="csr") if return_cov else None
        posterior = self._krige(targets, variance=return_std, aggregates=each)
        spread = posterior.aggregates.covariance if posterior.aggregates else posterior.std
        return posterior.mean if spread is None else (posterior.mean, spread)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> Floats:
        """Draws from the posterior, a column each. No covariance matrix is formed."""
        count = whole_number("n_samples", n_samples, least=1)
        seed = int(check_random_state(random_state).randint(2**63, dtype=np.int64))
        return np.asarray(self._krige(self._targets(X), draws=count, seed=seed).samples)
