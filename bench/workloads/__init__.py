"""The workloads, one module each."""

from collections.abc import Callable, Iterator

from bench.measure import Setup
from bench.report import Row
from bench.workloads import (
    heat,
    many_rays,
    python_product,
    roofline,
    service,
    w1_grid_inversion,
    w2_scattered_inversion,
    w3_w4_products,
    w5_circle_solve,
    w6_plane_solve,
    w7_kalman_step,
    w8_eigenmodes,
    w9_flux_inversion,
    w10_heaton_kriging,
)

WORKLOADS: dict[str, Callable[[Setup], Iterator[Row]]] = {
    "W1": w1_grid_inversion.run,
    "W2": w2_scattered_inversion.run,
    "W3": w3_w4_products.run_plane,
    "W4": w3_w4_products.run_cube,
    "W5": w5_circle_solve.run,
    "W6": w6_plane_solve.run,
    "W6M": w6_plane_solve.run_million,
    "W7": w7_kalman_step.run,
    "W8": w8_eigenmodes.run,
    "K1": heat.run,
    "W9": w9_flux_inversion.run,
    "W10": w10_heaton_kriging.run,
    "F1": roofline.run,
    "R1": many_rays.run,
    "S1": service.run,
    "P1": python_product.run,
}
