"""The workloads, by name."""

from collections.abc import Callable, Iterator

from bench.measure import Setup
from bench.report import Row
from bench.workloads import (
    everyday_algebra,
    everyday_footprints,
    everyday_inversion,
    everyday_kriging,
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
    "E1": everyday_kriging.run_plane,
    "E2": everyday_kriging.run_spherical,
    "E3": everyday_kriging.run_cube,
    "E3L": everyday_kriging.run_boreholes,
    "E4": everyday_kriging.run_interpolation,
    "E5": everyday_algebra.run_determinant,
    "E6": everyday_algebra.run_anisotropies,
    "E7": everyday_algebra.run_draws,
    "E8": everyday_inversion.run_rays,
    "E8L": everyday_inversion.run_many_rays,
    "E9": everyday_footprints.run_few_unknowns,
    "E9L": everyday_footprints.run_space_time,
    "E10": everyday_inversion.run_dense,
    "E11": everyday_kriging.run_million,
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
