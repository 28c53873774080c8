"""Reading an output at latitudes and longitudes, where its own points form no regular grid."""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.observation.weights import Fault, Weights

_SAME = np.radians(1e-3)  # about 100 m: what single precision or three decimals leave open
_NEIGHBOURS = (12, 100, 1000)  # long, thin cells need more of them to surround a point


def on_sphere(lat: Floats, lon: Floats) -> Floats:
    """Return a point of the unit sphere for each latitude and longitude, given in degrees."""
    lat = np.radians(lat)
    lon = np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def on_globe(own: Floats, wanted: Floats, *, interpolate: bool) -> Weights:
    """Return the weights that give each `wanted` point from the output's `own`.

    Both have a row of latitude and longitude for each point.
    """
    from scipy.spatial import KDTree

    if own.shape == wanted.shape and np.allclose(own, wanted, rtol=2e-7, atol=0, equal_nan=True):
        return Weights.identity(len(own))  # even if the grid has cells twice, as at a seam
    located = np.flatnonzero(np.isfinite(own).all(axis=1))
    tree = KDTree(on_sphere(*own[located].T))
    points = np.nan_to_num(on_sphere(*wanted.T))
    distances, nearest = tree.query(points, k=2)
    # On a fine grid, a point must also be far nearer to one cell than to the next.
    near = (distances[:, 0] <= _SAME) & (distances[:, 0] <= 0.05 * distances[:, 1])
    twice = distances[:, 1] <= 1e-3 * _SAME
    faults = np.select([twice, near], [Fault.TWICE, Fault.NONE], Fault.ABSENT)
    found = Weights.picking(located[nearest[:, 0]], faults)
    lacking = np.flatnonzero((faults == Fault.ABSENT) & np.isfinite(wanted).all(axis=1))
    if not interpolate:
        return found
    parts = []
    for row in lacking:
        for count in _NEIGHBOURS:
            around = located[np.atleast_1d(tree.query(points[row], k=min(count, len(located)))[1])]
            if part := _in_triangle(own[around], wanted[row]):
                parts.append((np.array([row]), around, part))
                break
    return found.filled(Weights.combined(len(wanted), parts), lacking)


def _in_triangle(corners: Floats, point: Floats) -> Weights | None:
    """Interpolate linearly in the Delaunay triangle that holds a point; None if there is none."""
    from scipy.spatial import Delaunay, QhullError

    north = corners[:, 0] - point[0]
    east = ((corners[:, 1] - point[1] + 180) % 360 - 180) * np.cos(np.radians(point[0]))
    try:
        mesh = Delaunay(np.column_stack([east, north]))
    except (QhullError, ValueError):  # too few points, or all in a line
        return None
    triangle = int(mesh.find_simplex(np.zeros(2), tol=1e-9))
    if triangle < 0:
        return None
    transform = mesh.transform[triangle]
    shares = transform[:2] @ -transform[2]
    shares = np.append(shares, 1 - shares.sum())
    used = shares > 1e-12
    rows = np.zeros(used.sum(), dtype=np.intp)
    return Weights(rows, mesh.simplices[triangle][used], shares[used], np.zeros(1, dtype=np.intp))
