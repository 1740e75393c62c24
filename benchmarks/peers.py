"""One subsystem's problems as a CVXPY user would write them, parametrized and vectorized."""

import time
import warnings

import cvxpy as cp
import numpy as np

SOLVERS = ("CLARABEL", "DAQP", "HIGHS", "OSQP", "PIQP")


def fastest(attempt):
    """The solver with which `attempt(solver)` is quickest, among those that give our answer."""
    times = {}
    for solver in SOLVERS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times[solver] = min(attempt(solver) for _ in range(2))
        except (cp.SolverError, AssertionError, TypeError):
            continue
    return min(times, key=times.get)


def timed(problem, solver):
    start = time.perf_counter()
    problem.solve(solver=solver)
    return time.perf_counter() - start


class Online:
    """The MPC problem and the invariance law, in the design's scaled units."""

    def __init__(self, local, distributed):
        self.law = law = local._member.law
        design, model, columns = law.design, law.model, law.invariance.columns
        (n, m), horizon = model.B.shape, local.horizon
        self.x, self.z, self.v = cp.Parameter(n), cp.Parameter(n), cp.Parameter(m)
        self.states, self.inputs = x, v = cp.Variable((n, horizon + 1)), cp.Variable((m, horizon))
        beta, roots = cp.Variable(len(columns.lower)), np.linalg.cholesky
        cost = cp.sum_squares(roots(design.Q).T @ x[:, :-1]) + cp.sum_squares(roots(design.R).T @ v)
        rules = [
            self.x - x[:, 0] == columns.G @ beta,
            beta >= columns.lower,
            beta <= 1,
            x[:, 1:] == model.A @ x[:, :-1] + model.B @ v,
            model.rows @ cp.vstack([x[:, :-1], v]) <= design.bounds[:, None],
            design.terminal_set.rows @ x[:, -1] <= design.terminal_set.bounds,
        ]
        self.qp = cp.Problem(
            cp.Minimize(cost + cp.sum_squares(roots(design.P).T @ x[:, -1])), rules
        )
        self.mu, u = cp.Variable(), cp.Variable(m)
        rules = [beta >= self.mu * columns.lower, beta <= self.mu]
        if distributed:
            rules += [
                self.z + model.B @ u == columns.G @ beta,
                model.input_rows @ (u + self.v) <= 1,
            ]
        else:
            rules += [self.z == columns.G @ beta]
        self.lp, self.distributed = cp.Problem(cp.Minimize(self.mu), rules), distributed

    def solve_qp(self, x, plan, solver):
        """Seconds for the nominal trajectory, which must be that of `plan`."""
        scale = self.law.model.state_scale
        self.x.value = x / scale
        seconds = timed(self.qp, solver)
        assert np.abs(self.states.value - plan.states / scale[:, None]).max() < 2e-3
        return seconds

    def solve_lp(self, x, received, plan, solver):
        """Seconds for the law, whose optimum our input must attain."""
        model, law = self.law.model, self.law.invariance
        reached = z = (x - plan.states[:, 0]) / model.state_scale
        self.v.value = plan.inputs[:, 0] / model.input_scale
        if self.distributed:
            z = model.A @ z + self.law.coupling[0] @ received
            reached = z + model.B @ (plan.input / model.input_scale - self.v.value)
        self.z.value = z
        seconds = timed(self.lp, solver)
        assert abs(self.mu.value - law.decentralized.gauge(reached)) < 2e-3
        return seconds


def design_tube(local, solver):
    """Seconds to build and solve the shaping problem, given our pieces, k and scaling."""
    design = local._member.law.design
    model, tube = design.model, design.tube
    sizes, count, k = tube.pieces.sizes, len(tube.pieces.sizes), tube.steps
    (n, m), roots = model.B.shape, np.linalg.cholesky
    start = time.perf_counter()
    z, u = cp.Variable((n, (k + 1) * count)), cp.Variable((m, k * count))
    upper = model.rows[(model.rows >= 0).all(axis=1)]  # the limits are symmetric
    rules = [
        z[:, :count] == tube.pieces.points.T / sizes,
        z[:, count:] == model.A @ z[:, :-count] + model.B @ u,
        z[:, -count:] == 0,
        cp.abs(upper @ cp.vstack([z[:, :-count], u])) @ np.tile(sizes, k) <= 0.9,
    ]
    cost = cp.sum_squares(roots(design.Q).T @ z) + cp.sum_squares(roots(design.R).T @ u)
    cp.Problem(cp.Minimize(cost), rules).solve(solver=solver)
    seconds = time.perf_counter() - start
    assert np.abs(z.value.T.reshape(k + 1, count, n) - tube.points / sizes[:, None]).max() < 2e-3
    return seconds
