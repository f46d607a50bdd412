"""Random feeders, for training an agent that has seen no real one."""

import numpy as np
from scipy.spatial import Delaunay

from gridtopo.arrays import FloatArray, IntArray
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
    ties = _pick_ties(rng, xy, parent, loops or max(2, round(size * rng.uniform(0.05, 0.2))))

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


def _grow_tree(xy: FloatArray, roots: int, directness: float) -> tuple[IntArray, IntArray]:
    """Between the shortest tree (directness 0) and shortest paths (1): parents, and their order."""
    parent, cost = np.full(len(xy), -1), np.full(len(xy), np.inf)
    path, waiting, order = np.zeros(len(xy)), np.arange(len(xy)) >= roots, []
    for step in range(len(xy)):
        bus = step if step < roots else int(np.where(waiting, cost, np.inf).argmin())
        distance = np.linalg.norm(xy - xy[bus], axis=1)
        if waiting[bus]:
            waiting[bus], path[bus] = False, path[parent[bus]] + distance[parent[bus]]
            order.append(bus)
        offer = directness * path[bus] + distance
        better = waiting & (offer < cost)
        parent[better], cost[better] = bus, offer[better]
    return parent, np.array(order)


def _pick_ties(rng: np.random.Generator, xy: FloatArray, parent: IntArray, count: int) -> IntArray:
    """Pairs of neighbours, (count, 2), favouring those that the tree keeps far apart."""
    corners = Delaunay(xy).simplices
    sides = np.concatenate([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    pairs = np.unique(np.sort(sides), axis=0)
    ancestors: list[set[int]] = []
    for bus in range(len(xy)):
        ancestors.append(set())
        while parent[bus] >= 0:
            ancestors[-1].add(bus)
            bus = parent[bus]
    apart = np.array([len(ancestors[one] ^ ancestors[other]) for one, other in pairs])
    weight = np.where(apart > 2, apart ** rng.uniform(0.5, 2.5), 1e-9)
    return pairs[rng.choice(len(pairs), count, replace=False, p=weight / weight.sum())]
