"""Seeded random networks, and neighbours that play the worst vertices of their sets."""

import numpy as np
from scipy.spatial import HalfspaceIntersection

import control_pnp as pnp


def random_set(rng, size, general):
    """An asymmetric box around the origin, with corners cut off if `general`."""
    A, b = np.vstack([np.eye(size), -np.eye(size)]), rng.uniform(0.5, 3, 2 * size)
    if general and size > 1:
        cuts = rng.standard_normal((rng.integers(1, 4), size))
        A = np.vstack([A, cuts])
        b = np.append(b, np.abs(cuts).sum(axis=1) * rng.uniform(0.4, 1, len(cuts)))
    return pnp.Polytope(A, b)


def vertices(polytope):
    """From Qhull, which the package does not use."""
    if polytope.A.shape[1] == 1:
        return (polytope.b / polytope.A[:, 0])[:, None]
    halfspaces = np.column_stack([polytope.A, -polytope.b])
    return HalfspaceIntersection(halfspaces, np.zeros(polytope.A.shape[1])).intersections


def random_plant(seed, strength, *, general=True, noise=False, shared=False):
    rng = np.random.default_rng(seed)
    sizes = [(rng.integers(1, 7), rng.integers(1, 4)) for _ in range(rng.integers(2, 5))]
    parts = []
    for i, (n, m) in enumerate(sizes):
        A = rng.standard_normal((n, n))
        A *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max()
        couplings, input_couplings = {}, {}
        for j, (their_n, their_m) in enumerate(sizes):
            if j != i and rng.random() < 0.7:
                rank = rng.integers(1, min(n, their_n) + 1)
                block = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, their_n))
                couplings[f"s{j}"] = strength * block / np.linalg.norm(block)
            if j != i and shared and rng.random() < 0.5:
                input_couplings[f"s{j}"] = 0.3 * strength * rng.standard_normal((n, their_m))
        parts.append(
            pnp.Subsystem(
                f"s{i}",
                A,
                rng.standard_normal((n, m)),
                couplings,
                input_couplings=input_couplings,
                E=strength * rng.standard_normal((n, 2 * noise)),
                state_limits=random_set(rng, n, general and rng.random() < 0.5),
                input_limits=random_set(rng, m, general and rng.random() < 0.5),
                disturbance_limits=random_set(rng, 2, general and rng.random() < 0.5),
                dt=1,
            )
        )
    return pnp.PnPDecomposition.from_subsystems(parts)


def random_controller(seed, *, general=True, noise=False, shared=False, **options):
    """The controller of a random plant, whose couplings are weakened until there is one."""
    rng = np.random.default_rng([seed, 1])
    tuning = {"Q": 10 ** rng.uniform(-1, 1), "R": 1, "horizon": rng.integers(6, 16)}
    for strength in 0.05 * 0.25 ** np.arange(6):
        plant = random_plant(seed, strength, general=general, noise=noise, shared=shared)
        try:
            return plant.design(**tuning | options)
        except pnp.DesignError as error:
            failure = error
    raise failure


def edge_state(ctrl, name, rng):
    """A state just inside the feasible region's boundary, in a random direction."""
    limits = ctrl.plant[name].state_limits
    direction = rng.standard_normal(limits.A.shape[1])
    low, high = 0.0, 1.001 / (limits.A @ direction / limits.b).max()
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if ctrl[name].is_feasible(middle * direction) else (low, middle)
    return low * direction


def usage(limits, values):
    return (limits.A @ values / limits.b).max(initial=0.0)


def adversarial_run(ctrl, name, rng, steps):
    """Yields each state, the messages, the input and the next state of one subsystem under attack.

    Everything that drives it sits at the vertex that pushes hardest toward the nearest limit, or
    in a direction that changes at random.
    """
    plant, part, local = ctrl.plant, ctrl.plant[name], ctrl[name]
    drivers = [(j, M, plant[j].state_limits) for j, M in part.couplings.items()]
    drivers += [(None, M, plant[j].input_limits) for j, M in part.input_couplings.items()]
    drivers += [(None, part.E, part.disturbance_limits)] * bool(part.E.size)
    drivers = [(sender, M, vertices(limits)) for sender, M, limits in drivers]
    rows = part.state_limits.A / part.state_limits.b[:, None]
    x, direction = edge_state(ctrl, name, rng), rows[0]
    for _ in range(steps):
        if (draw := rng.random()) < 0.3:
            direction = rows[np.argmax(rows @ x)] if draw < 0.15 else rng.standard_normal(len(x))
        moves = [(j, M, points[np.argmax(points @ M.T @ direction)]) for j, M, points in drivers]
        told = {}
        if ctrl.is_distributed:
            told["predecessors"] = {j: v for j, _, v in moves if j and rng.random() < 0.95}
        if local.reference_labels:
            told["references"] = 4 * np.sin(np.cumsum(direction))[: len(local.reference_labels)]
        u = local(x, **told)
        after = part.A @ x + part.B @ u + sum(M @ v for _, M, v in moves)
        yield x, told, u, after
        x = after
