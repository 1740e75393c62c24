"""Each check fails on a design that is damaged in its way."""

from dataclasses import replace

import numpy as np
import pytest

import control_pnp as pnp
from control_pnp._local.law import LocalLaw


def with_tube(design, **changes):
    return replace(design, tube=replace(design.tube, **changes))


def thinner(design, factors):
    factors = np.array(factors)[:, None]
    return with_tube(
        design, points=design.tube.points * factors, inputs=design.tube.inputs * factors
    )


def with_set(design, **changes):
    return replace(design, terminal_set=replace(design.terminal_set, **changes))


def boxed(design):
    box = np.vstack([np.eye(2), -np.eye(2)])
    return with_set(design, rows=box, steady=np.zeros((4, 3)), bounds=np.array([0.1, 0.001] * 2))


DAMAGE = [
    ("coupling", lambda d: thinner(d, [0.99, 1, 1])),
    ("coupling", lambda d: thinner(d, [1, 0.1, 0.1])),  # W still fits, but without its margin
    ("dynamics", lambda d: with_tube(d, inputs=d.tube.inputs * 0.999)),
    ("contraction", lambda d: with_tube(d, points=d.tube.points[:9], inputs=d.tube.inputs[:8])),
    ("tightening", lambda d: replace(d, bounds=d.bounds + 1e-4)),
    ("invariance", boxed),
    ("admissible", lambda d: with_set(d, bounds=d.terminal_set.bounds * 1.001)),
    ("decrease", lambda d: replace(d, terminal_P=d.terminal_P * 0.999)),
    ("decrease", lambda d: replace(d, P=d.P * 1.1)),
]


def damaged(ctrl, damage):
    laws = dict(ctrl._designs.laws)
    laws["truck2"] = LocalLaw(damage(laws["truck2"].design))
    return pnp.PnPController(replace(ctrl._designs, laws=laws), ctrl.plant)


@pytest.mark.parametrize(("check", "damage"), DAMAGE)
def test_exactly_that_check_fails(ctrl, check, damage):
    report = damaged(ctrl, damage).verify()
    assert not report
    assert report.failures == {"truck2": [check]}
    assert f"FAILS {check}" in str(report)


@pytest.mark.parametrize(
    ("check", "damage"),
    [
        ("room", lambda d: replace(d, bounds=d.bounds * 0)),
        ("contraction", lambda d: with_tube(d, alpha=1.5)),
        ("dynamics", lambda d: with_tube(d, inputs=d.tube.inputs * np.nan)),
        ("decrease", lambda d: replace(d, Q=d.Q * np.nan)),
    ],
)
def test_gross_damage_is_reported_not_raised(ctrl, check, damage):
    assert check in damaged(ctrl, damage).verify().failures["truck2"]


def test_designs_are_checked_against_the_plant_as_it_is(ctrl):
    wider = ctrl.plant.constrain(states={"truck2": (-9, 9)})
    stale = pnp.PnPController(replace(ctrl._designs, network=wider._network), wider)
    assert {"model", "coupling"} <= set(stale.verify().failures["truck1"])


def test_margins_are_what_they_say(ctrl):
    margins, tube = ctrl.verify().margins["truck1"], ctrl["truck1"].tube
    assert margins["room"] == pytest.approx(1 - tube.support([0, 1]) / 2)
    assert margins["contraction"] == 1 - tube.alpha
