"""Theorem 1 on random networks."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import adversarial_run, edge_state, random_controller, usage
from numpy.testing import assert_allclose

import control_pnp as pnp
from control_pnp._local.law import LocalLaw
from control_pnp._network.stepper import Stepper

SEEDS = st.integers(100, 200)


@settings(max_examples=10)
@given(SEEDS, st.booleans(), st.booleans())
def test_worst_neighbours_break_nothing(seed, distributed, hidden):
    ctrl = random_controller(seed, noise=hidden, shared=hidden)
    ctrl = ctrl.distributed() if distributed else ctrl
    rng = np.random.default_rng(seed)
    assert ctrl.verify()
    for name in ctrl:
        part, local = ctrl.plant[name], ctrl[name]
        for x, told, u, after in adversarial_run(ctrl, name, rng, 25):
            assert usage(part.input_limits, u) <= 1
            assert usage(part.state_limits, after) <= 1
            assert local.tube.gauge(after - local.plan(x, **told).states[:, 1]) <= 1 + 1e-7


@settings(max_examples=10)
@given(SEEDS, st.booleans(), st.booleans())
def test_left_alone_the_loop_converges(seed, distributed, shared):
    ctrl = random_controller(seed, shared=shared)
    ctrl = ctrl.distributed() if distributed else ctrl
    rng = np.random.default_rng(seed)
    response = ctrl.simulate(600, {name: edge_state(ctrl, name, rng) for name in ctrl})
    assert not response.violations
    assert np.abs(response.states[:, -1]).max() < 1e-8


@settings(max_examples=12)
@given(SEEDS, st.booleans(), st.booleans(), st.sampled_from(["lqr", "zero"]))
def test_compiled_step_agrees_with_the_plain_one(seed, distributed, hidden, terminal):
    ctrl = random_controller(seed, general=False, noise=hidden, shared=hidden, terminal=terminal)
    ctrl = ctrl.distributed() if distributed else ctrl
    fast = ctrl._policy
    plain = Stepper(fast.ports, fast._members, compiled=False)
    rng, none = np.random.default_rng(seed), np.zeros(0)
    start = {name: edge_state(ctrl, name, rng) for name in ctrl}
    left = 0
    for x in np.array(ctrl.simulate(14, start).states).T:
        expected = plain.step(x, none, none, none).input
        assert_allclose(ctrl(x), expected, atol=1e-5 * np.abs(x).max())
        left += len(fast._compiled_step(x, ())[2])
    assert left <= 2  # else the plain path would only have been compared with itself


@pytest.mark.parametrize("distributed", [False, True])
def test_compiled_step_agrees_under_loads_and_references(power, distributed):
    ctrl = power[2].distributed() if distributed else power[2]
    plain = Stepper(ctrl._policy.ports, ctrl._policy._members, compiled=False)
    d, r = np.array([0.1, -0.15, 0.1, 0.2, -0.1]), np.full(5, 0.003)
    for x in np.array(ctrl.simulate(20, 0, d, r).states).T:
        assert_allclose(ctrl(x, d, r), plain.step(x, d, r, 0 * r).input, atol=1e-7)


@settings(max_examples=8)
@given(SEEDS, st.booleans(), st.sampled_from(["lqr", "zero"]))
def test_compiled_step_agrees_on_far_references(seed, distributed, terminal):
    ctrl = random_controller(seed, general=False, terminal=terminal, track=[0], horizon=6)
    ctrl = ctrl.distributed() if distributed else ctrl
    plain = Stepper(ctrl._policy.ports, ctrl._policy._members, compiled=False)
    references = np.random.default_rng(seed).uniform(-4, 4, (len(ctrl), 4)).repeat(5, axis=1)
    with mock.patch.object(LocalLaw, "decide", autospec=True, side_effect=LocalLaw.decide) as slow:
        response = ctrl.simulate(19, references=references)
    assert slow.call_count <= 4
    assert not response.violations
    for x, r, u in zip(response.x.T, references.T, response.u.T, strict=True):
        assert_allclose(u, plain.step(x, np.zeros(0), r, 0 * r).input, atol=1e-5)


@pytest.mark.parametrize("compiled", [False, True])
def test_an_input_that_acts_on_others_is_restrained(compiled):
    # To cancel the message, b would use 2/3 of its input, while a uses 1/2 of its own limit.
    limits = {"state_limits": (-1, 1), "input_limits": (-0.3, 0.3), "dt": 1}
    parts = [
        pnp.Subsystem("a", 0.5, 1, **limits),
        pnp.Subsystem("b", 0.2, 1, {"a": 0.4}, **limits),
        pnp.Subsystem("c", 0.5, 1, input_couplings={"b": 0.1}, **limits),
    ]
    for count, expected in ((2, -0.2), (3, -0.15)):
        ctrl = pnp.PnPDecomposition.from_subsystems(parts[:count]).design(1, 1e-6, 5).distributed()
        stepper = Stepper(ctrl._policy.ports, ctrl._policy._members, compiled=compiled)
        u = stepper.step(np.array([0.5, 0, 0])[:count], *[np.zeros(0)] * 3).input
        assert u[1] == pytest.approx(expected, abs=1e-5)
