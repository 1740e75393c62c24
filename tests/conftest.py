import pytest

import control_pnp as pnp
from control_pnp.examples import POWER_DESIGN, power_network


@pytest.fixture(scope="session")
def trucks():
    return pnp.examples.two_trucks().sample(0.1)


@pytest.fixture(scope="session")
def ctrl(trucks):
    return trucks.design(Q=10, R=1, horizon=25)


@pytest.fixture(scope="session")
def power():
    """The default controller of each scenario."""
    return {s: power_network(s).sample(1).design(**POWER_DESIGN) for s in (1, 2, 3)}
