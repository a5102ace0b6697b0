"""Small stand-ins for the files that examples take to be the reader's own."""

import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from tests.service.team import certify

POINTS = 100
OBSERVATIONS = 12
DAYS = 5


def uniform(*shape, high=1.0):
    return np.random.default_rng(shape).uniform(size=shape) * high


def crosswell(left, right, top, bottom):
    """Twelve rays, and their times through layers."""
    sources, receivers = np.meshgrid(
        np.linspace(top, bottom, 5)[1:-1], np.linspace(top, bottom, 6)[1:-1]
    )
    ends = np.column_stack(np.broadcast_arrays(left, sources.ravel(), right, receivers.ravel()))
    slowness = 1 + 0.1 * np.sin(ends[:, 1] + ends[:, 3])
    return np.column_stack([ends, slowness * np.hypot(right - left, ends[:, 3] - ends[:, 1])])


def csv(header, *columns):
    return lambda name: np.savetxt(
        name, np.column_stack(columns), "%.10g", ",", header=header, comments=""
    )


def npy(values):
    return lambda name: np.save(name, values)


def mtx(values):
    return lambda name: scipy.io.mmwrite(name, scipy.sparse.coo_array(values))


def npz(values):
    return lambda name: scipy.sparse.save_npz(name, scipy.sparse.csr_array(values))


def geo_eas(name):
    rows = np.column_stack([crosswell(0, 5, 0, 12), np.full(OBSERVATIONS, 0.1)])
    np.savetxt(name, rows, header="Survey\n6\nsx\nsz\nrx\nrz\ntime\nsd", comments="")


def makers():
    wells = uniform(POINTS, 2, high=[5000, 2500])
    heads = 20 * np.sin(wells[:, 0] / 900) * np.cos(wells[:, 1] / 500) + uniform(POINTS)
    places = uniform(POINTS, 2, high=10)
    values, data = uniform(POINTS), uniform(OBSERVATIONS)
    ones, heights = np.ones(POINTS), uniform(POINTS, 1, high=900)
    nodes = uniform(POINTS, 3)
    operator = uniform(OBSERVATIONS, POINTS)
    return {
        "wells.csv": csv("x,y,head", wells, heads),
        "soil.csv": csv(
            "x,y,zinc,lead", wells / 5, np.where(values < 0.3, heads, np.nan), heads / 2
        ),
        "rock.csv": lambda name: Path(name).write_text("rock\n" + "sand\ntill\n" * (POINTS // 2)),
        "dip.npy": npy(30 * np.sin(wells[:, 0] / 900)),
        "readings.csv": csv("lon,lat,day,value", places, np.arange(POINTS) % DAYS, values),
        "cells.csv": csv("lon,lat,x,y", places, wells),
        "gauges.csv": csv("lon,lat,rain,one,z", places, values, ones, heights),
        "dem.csv": csv("lon,lat,one,z", places + 0.1, ones, heights),
        "nodes.csv": csv("x,y,z,dx", nodes, values),
        "nodes.npy": npy(30 * nodes),
        "mesh.csv": csv("x,y", uniform(100, 2)),
        "days.csv": csv("day", np.arange(DAYS)),
        "data.csv": csv("ppm", 400 * operator.sum(axis=1) + data),
        "x.npy": npy(values),
        "f.npy": npy(values),
        "plume.npy": npy(values),
        "start.npy": npy(values),
        "field.npy": lambda name: np.save(name, uniform(1000 * 1000) - 0.5),
        "slowness.npy": npy(uniform(350 * 200)),
        "layouts.txt": csv("layout", np.arange(OBSERVATIONS) % 2),
        "H.mtx": mtx(operator),
        "M.mtx": mtx(np.eye(POINTS) + 0.1),
        "F.mtx": mtx(0.9 * np.eye(POINTS)),
        "H.npz": npz(uniform(OBSERVATIONS, POINTS * DAYS)),
        "june.npz": npz(operator[:5]),
        "july.npz": npz(operator[5:]),
        "survey.csv": csv("sx,sz,rx,rz,time", crosswell(0, 70, 0, 40)),
        "logs.csv": csv("x,z,slowness", uniform(8, 2, high=40), 1 + uniform(8) / 10),
        "survey.eas": geo_eas,
        "arrays.csv": csv(
            "sx,sz,rx,rz,time,array", crosswell(0, 30, 1620, 1680), np.arange(OBSERVATIONS) % 2
        ),
        "rays.csv": csv("sx,sz,rx,rz", crosswell(0, 30, 0, 20)[:, :4]),
        "times.csv": lambda name: np.savetxt(name, uniform(DAYS, OBSERVATIONS), delimiter=","),
        "day1.csv": csv("time", data),
        "day2.csv": csv("time", 2 * data),
        "heat.npy": npy(uniform(DAYS, OBSERVATIONS)),
        "y.npy": npy(uniform(DAYS, OBSERVATIONS)),
        "f.mtx": mtx(0.9 * scipy.sparse.eye_array(51 * 51)),
        "h.mtx": mtx(scipy.sparse.eye_array(OBSERVATIONS, 51 * 51)),
        "land.npy": npy(np.arange(70 * 40) < POINTS),
        "regions.npy": npy(np.arange(POINTS) % 3),
        "times.npy": npy(np.arange(DAYS)),
        "footprints.npz": npz(uniform(OBSERVATIONS, POINTS * DAYS)),
        "ppm.npy": npy(data),
        "server.pem": lambda _: certify("server"),
    }


def make_inputs(script):
    """Writes the files that `script` names, into the working folder."""
    known = makers()
    for name in set(re.findall(r"(?<![\w/.])\w+\.\w+", script)) & set(known):
        if not Path(name).exists():
            known[name](name)
