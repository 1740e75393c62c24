"""Shared by the tests and the doctests."""

import control as ct
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

import control_pnp as pnp

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # a seed has no simpler form to shrink to
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(ct=ct, np=np, pnp=pnp)
    monkeypatch.chdir(tmp_path)
    yield
    matplotlib.pyplot.close("all")
