"""One big problem, spread over the workers of a Dask cluster.

Each worker uses its own default hcov client: a private hcovd, or the server that HCOV_SERVER names
on that worker. No address or token passes through Dask.
"""

from hcov._extras import needs_extra

with needs_extra("dask", "distributed"):
    import distributed  # noqa: F401

from hcov.dask._design import score_surveys
from hcov.dask._inversion import invert
from hcov.dask._products import project

__all__ = ["invert", "project", "score_surveys"]
