"""The routing header: what it depends on, and that the command line sends the same one."""

import json
import pickle

import grpc
import numpy as np
import pytest

import hcov
from hcov.v1 import array_pb2, filter_pb2, service_pb2_grpc
from tests.cli import dense

pytestmark = pytest.mark.usefixtures("work_in_scratch_folder")

POINTS = np.random.default_rng(0).uniform(size=(1100, 2))
KERNEL = "exponential(length=0.3)"


class Watched:
    """A server, a client of it, and the routes in its log."""

    def __init__(self, server, client):
        self.server, self.client, self._seen = server, client, 0

    def calls(self):
        """Since the last look."""
        records = [json.loads(line) for line in self.server.log.splitlines()]
        new, self._seen = records[self._seen :], len(records)
        return [(record["rpc"], record.get("route")) for record in new if "rpc" in record]

    def route(self):
        """The one route of all calls since the last look, but for listings."""
        (route,) = {route for rpc, route in self.calls() if not rpc.startswith("List")}
        assert route
        return route

    def route_of(self, geometry, kernel, **options):
        hcov.Covariance(geometry, kernel, client=self.client, **options).prepare()
        return self.route()

    def route_of_command(self, line, out="out"):
        self.server.hcov(line, out)
        return self.route()


@pytest.fixture
def watched(hcovd):
    np.save("points.npy", POINTS)
    np.save("x.npy", np.ones(len(POINTS)))
    server = hcovd("--store store")
    with hcov.Client(server.address) as client:
        yield Watched(server, client)


def test_uploads_carry_the_route_of_their_call(watched):
    watched.server.hcov(f"matvec --points points.npy --kernel {KERNEL} --x x.npy")
    calls = watched.calls()
    assert calls == [(rpc, calls[0][1]) for rpc in ("FindMissing", "Upload", "Matvec")]
    # By rows, these are other bytes with another digest.
    hcov.Covariance(POINTS, KERNEL, client=watched.client) @ np.ones(len(POINTS))
    assert watched.calls() == calls


def test_spelling_variance_and_accuracy_do_not_matter(watched):
    route = watched.route_of(POINTS, "matern(1.5,length=[0.3,0.1],angle=30)*gaussian+nugget")
    for kernel in [
        " nugget(variance = 4) + gaussian(length=1) * matern(angle=3e1,variance=4,nu=+1.50,"
        "length = [ .3 , 1E-1 ])",
        "(matern(1.5,length=[0.3,0.1],angle=30.,variance=2.5e-3))*gaussian()+nugget(variance=2)",
    ]:
        assert watched.route_of(np.asfortranarray(POINTS), kernel, tolerance=1e-3) == route
        line = ["solve", "--points", "points.npy", "--kernel", kernel, "--rhs", "x.npy"]
        assert watched.route_of_command([*line, "--noise", "0.5", "--tol", "1e-2"]) == route


def test_geometry_and_kernel_do(watched):
    grids = [hcov.Grid((0, 1, 5)), hcov.Grid((0, 1, 6)), hcov.Grid((0, 2, 5))]
    geometries = [POINTS[:50], POINTS[:51], POINTS[:50] + 1, *grids]
    kernels = [KERNEL, "exponential(length=0.4)", "gaussian(length=0.3)", f"{KERNEL}+nugget"]
    routes = {watched.route_of(geometry, kernel) for geometry in geometries for kernel in kernels}
    assert len(routes) == len(geometries) * len(kernels)


def test_every_kind_of_model_has_one_route_in_both_clients(watched):
    client, line, matrix = watched.client, POINTS[:7, 0], dense.exponential(POINTS[:40], 0.3)
    np.save("line.npy", line)
    np.save("matrix.npy", matrix)
    grid = hcov.Grid((-1, 2.5, 7), (0, 3, 4))

    route = watched.route_of(grid, KERNEL)
    assert watched.route_of_command(f"sample --grid -1:2.5:7,0:3:4 --kernel {KERNEL}") == route
    assert watched.route_of(grid, KERNEL, times=[0, 1], time_kernel="nugget") == route
    route = watched.route_of(line, KERNEL)
    assert watched.route_of_command(f"sample --points line.npy --kernel {KERNEL}") == route
    hcov.Covariance.from_matrix(matrix, client=client).prepare()
    route = watched.route()
    assert watched.route_of_command("sample --covariance matrix.npy") == route

    client.publish("survey", hcov.Covariance(POINTS, KERNEL, client=client))
    hcov.Covariance.published("survey", client=client).prepare()
    route = watched.route()
    assert watched.route_of_command("matvec --model survey --x x.npy") == route
    publish = f"cache publish --name survey --points points.npy --kernel {KERNEL}"
    assert watched.route_of_command(publish, out=None) == route


def test_kriging_goes_with_its_sites(watched):
    route = watched.route_of(POINTS, KERNEL)
    targets = hcov.Covariance(hcov.Grid((0, 1, 3), (0, 1, 3)), KERNEL, client=watched.client)
    hcov.krige(targets, POINTS, POINTS[:, 0], noise=0.1)
    assert watched.route() == route
    line = f"krige --grid 0:1:4,0:1:4 --kernel {KERNEL} --sites points.npy --obs x.npy --noise 1"
    assert watched.route_of_command(line) == route


def test_a_filter_keeps_the_route_of_its_model(watched):
    route = watched.route_of(POINTS, KERNEL)
    process = hcov.Covariance(POINTS, KERNEL, client=watched.client)
    made = hcov.Filter.create("plume", process, np.eye(2, len(POINTS)), noise=0.1)
    made.step([1, 2])
    assert watched.route() == route

    watched.server.restart()
    np.save("y.npy", [1.0, 2.0])
    np.save("h.npy", np.eye(2, len(POINTS), 5))
    assert watched.route_of_command("filter step plume --obs y.npy --operator h.npy") == route
    assert watched.route_of_command("filter read plume") == route
    pickle.loads(pickle.dumps(made)).read()
    assert watched.route() == route


@pytest.mark.parametrize("sent", [None, "two words", "x" * 65])
def test_a_missing_or_malformed_route_is_no_error(watched, sent):
    request = filter_pb2.CreateFilterRequest(
        name="stock",
        model={"geometry": {"points": array_pb2.Array(values=[0, 1])}, "kernel": KERNEL},
        setup={"survey": {"matrix": {"dense": {"shape": [1, 2], "values": [1, 0]}}}},
    )
    with grpc.insecure_channel(watched.server.address) as channel:
        replies = service_pb2_grpc.HcovServiceStub(channel).CreateFilter(
            request, metadata=[("hcov-route", sent)] if sent else []
        )
        assert list(replies)[-1].HasField("report")
        told = dict(replies.trailing_metadata())["hcov-route"]
    assert watched.calls() == [("CreateFilter", None)]
    assert hcov.Filter("stock", client=watched.client).step([2]).mean[0] == pytest.approx(2)
    assert watched.route() == told
