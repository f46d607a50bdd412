"""Random feeders, for training an agent that has seen no real one."""

import math

import numpy as np
from scipy.spatial import Delaunay

from gridtopo.arrays import FloatArray, IntArray
from gridtopo.compiled import kernel
from gridtopo.grids.feeder import Branches, Buses, Feeder


def random_feeder(
    seed: int | np.random.Generator,
    buses: tuple[int, int] = (30, 140),
    substations: int | None = None,
    loops: int | None = None,
) -> Feeder:
    """Buses scattered on a plane, a tree grown from the substations, and ties between neighbours.

    The spread of impedances and loads is itself random. There are no voltage limits.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(buses[0], buses[1] + 1))
    roots = substations or int(rng.integers(1, max(2, size // 12) + 1))
    xy = rng.random((size, 2)) * [rng.uniform(1, 2), 1]
    if rng.random() < 0.5:  # several feeders out of one site
        xy[:roots] = xy[0] + rng.normal(0, 0.1, (roots, 2))
    parent, order = _grow_tree(xy, roots, directness=rng.uniform(0, 0.6))
    served = np.ones(size)
    for bus in order[::-1]:
        served[parent[bus]] += served[bus]
    count = loops or max(2, round(size * rng.uniform(0.05, 0.2)))
    ties = _pick_ties(rng, xy, parent, order, count)

    start, end = np.concatenate([np.column_stack([parent[order], order]), ties]).T
    closed = np.arange(len(start)) < len(order)
    length = np.linalg.norm(xy[start] - xy[end], axis=1) * np.sqrt(size)
    r_ohm = 0.3 * length ** rng.uniform(0.3, 1) * rng.lognormal(0, rng.uniform(0.1, 1), len(start))
    r_ohm[closed] *= served[order] ** -rng.uniform(0, 0.4)  # trunks are thicker
    r_ohm[~closed] *= rng.lognormal(0, 0.6)

    p_kw = rng.lognormal(0, rng.uniform(0.2, 1.2), size) * (rng.random(size) > rng.uniform(0, 0.4))
    p_kw[-1] += 1
    p_kw[:roots] = 0
    p_kw *= 40 / p_kw.mean()
    q_kvar = p_kw * rng.uniform(0.2, 0.7) * rng.lognormal(0, rng.uniform(0, 0.5), size)
    generating = rng.random(size) < (0.08 if rng.random() < 0.25 else 0)
    fixed_kw = -rng.uniform(0, 400, size) * generating
    fixed_share = rng.uniform(0, 0.7) if rng.random() < 0.25 else 0
    switchable = ~closed | (rng.random(len(start)) > fixed_share)
    return Feeder(
        f"random{size}",
        Buses(
            *(tuple(map(str, range(size))), np.full(size, 20.0), p_kw, q_kvar),
            substation=np.arange(size) < roots,
            v_min=np.zeros(size),
            v_max=np.full(size, np.inf),
            fixed_kw=fixed_kw,
            xy=xy,
        ),
        Branches(tuple(map(str, range(len(start)))), start, end, r_ohm, r_ohm, closed, switchable),
    )


@kernel
def _grow_tree(xy: FloatArray, roots: int, directness: float) -> tuple[IntArray, IntArray]:
    """Between the shortest tree (directness 0) and shortest paths (1): parents, and their order."""
    size = len(xy)
    parent, order = np.empty(size, np.int64), np.empty(size, np.int64)
    cost, path, waiting = np.empty(size), np.zeros(size), np.empty(size, np.bool_)
    for other in range(size):
        parent[other], cost[other], waiting[other] = -1, np.inf, other >= roots
    nearest = 0
    for step in range(size):
        bus = step if step < roots else nearest
        order[step], waiting[bus], least = bus, False, np.inf
        for other in range(size):
            if waiting[other]:
                distance = math.hypot(xy[other, 0] - xy[bus, 0], xy[other, 1] - xy[bus, 1])
                offer = directness * path[bus] + distance
                if offer < cost[other]:
                    parent[other], cost[other], path[other] = bus, offer, path[bus] + distance
                if cost[other] < least:
                    nearest, least = other, cost[other]
    return parent, order[roots:]


def _pick_ties(
    rng: np.random.Generator, xy: FloatArray, parent: IntArray, order: IntArray, count: int
) -> IntArray:
    """Pairs of neighbours, (count, 2), favouring those that the tree keeps far apart."""
    corners = Delaunay(xy).simplices
    sides = np.concatenate([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    keys = np.unique(np.sort(sides) @ [len(xy), 1])
    pairs = np.column_stack(np.divmod(keys, len(xy)))
    above = [0] * len(xy)  # one bit for each bus on the way to the substation
    for bus, feeding in zip(order.tolist(), parent[order].tolist(), strict=True):
        above[bus] = above[feeding] | 1 << bus
    apart = np.array([(above[one] ^ above[other]).bit_count() for one, other in pairs.tolist()])
    weight = np.where(apart > 2, apart ** rng.uniform(0.5, 2.5), 1e-9)
    return pairs[rng.choice(len(pairs), count, replace=False, p=weight / weight.sum())]
