"""SciPy's eigsh on hcov's product: scipy_eigsh PRODUCT_PIPE POINTS KERNEL TOLERANCE MODES OUT."""

import fcntl
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from bench.crosswell import Array


def main() -> None:
    program, points, kernel, tolerance, modes, out = sys.argv[1:]
    size = Path(points).stat().st_size // 24
    start = time.perf_counter()
    with subprocess.Popen(
        [program, points, kernel, tolerance], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        requests, replies = child.stdin, child.stdout
        assert requests
        assert replies
        for pipe in (requests, replies):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
        products = 0

        def multiply(x: Array) -> Array:
            nonlocal products
            products += 1
            requests.write(x.tobytes())
            requests.flush()
            return np.frombuffer(replies.read(8 * size))

        multiply(np.zeros(size))  # Waits for the operator.
        products, build = 0, time.perf_counter() - start
        operator = LinearOperator(shape=(size, size), matvec=multiply, dtype=np.float64)
        first = np.random.default_rng(0).standard_normal(size)
        values, _ = eigsh(operator, k=int(modes), which="LA", tol=float(tolerance), v0=first)
        seconds = time.perf_counter() - start
        child_peak = Path(f"/proc/{child.pid}/status").read_text().split("VmHWM:")[1].split()[0]
    own_peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    peak = 1024 * (int(child_peak) + int(own_peak))
    np.savez(out, values=values[::-1], seconds=seconds, build=build, peak=peak, products=products)


if __name__ == "__main__":
    main()
