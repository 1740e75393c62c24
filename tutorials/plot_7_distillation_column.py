"""
A distillation column
=====================

From a transfer matrix with dead times to two loops that cooperate, without offset.
"""

# %%
# The plant
# ---------
# This is the Wood-Berry methanol column. Reflux and steam each move both products' purity, after
# dead times of up to 7 minutes. All signals are deviations from the operating point.
import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_pnp as pnp

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS = np.array([[16.7, 21], [10.9, 14.4]])
UNITS = {"time": "min", "top": "%", "bottom": "%", "reflux": "lb/min", "steam": "lb/min"}


def column(gains, lags):
    """One loop for each product. Only the two purities are measured."""
    sys = ct.tf(
        [[[gain] for gain in row] for row in gains],
        [[[lag, 1] for lag in row] for row in lags],
        inputs=["reflux", "steam"],
        outputs=["top", "bottom"],
    )
    plant = pnp.PnPDecomposition(
        sys,
        outputs={"condenser": ["top"], "reboiler": ["bottom"]},
        inputs={"condenser": ["reflux"], "reboiler": ["steam"]},
        delays=[[1, 3], [7, 3]],
    )
    plant = plant.constrain(inputs=(-0.5, 0.5), input_rates=(-0.05, 0.05))
    return plant.measure(["top", "bottom"]).sample(1)


plant = column(GAINS, LAGS)
print(plant)

# %%
# Two loops on their own
# ----------------------
# A tube design exists, since only the valves have limits. But each loop takes the other's moves for
# a disturbance, and here steam moves the top product more than reflux does. Its cost is far above
# that of centralized MPC, as the next figure shows.
Q, track = {"top": 1, "bottom": 1}, ["top", "bottom"]
references = {"top": 0.8, "bottom": lambda t: 0.5 * (t >= 60)}
tubes = plant.design(Q, R=0, horizon=30, R_rate=10, track=track)

# %%
# Two loops that cooperate
# ------------------------
# Each loop plans its own valve, and the two exchange plans until they agree. The weights are on the
# products and on the valves' moves.
ctrl = pnp.CooperativeMPC(plant, Q, R=0, horizon=30, R_rate=10, track=track)
central = pnp.CentralizedMPC(plant, Q, R=0, horizon=30, R_rate=10, track=track)
responses = [each.simulate(150, references=references) for each in (central, ctrl, tubes)]
for response in responses:
    print(f"{response.sysname}: cost {central.average_cost(response):.4f}")
pnp.plot_responses(responses, units=UNITS)

# %%
# The real column differs
# -----------------------
# Suppose that its gains are up to 20 % off, it is slower, and the analysers are noisy. The purities
# then miss their set-points, unless the controller has integral action.
real = column(GAINS * [[1.2, 1.1], [0.9, 1.15]], 1.2 * LAGS)
noise = np.random.default_rng(0).normal(0, 0.003, (2, 251))
integrating = pnp.CooperativeMPC(plant, Q, 0, 30, R_rate=10, track=track, offset_free=True)
print(integrating.verify())

runs = {
    label: each.simulate(250, references=references, plant=real, noise=noise)
    for label, each in (("without integral action", ctrl), ("with it", integrating))
}
for label, response in runs.items():
    print(f"Final purities {label}:", response.outputs[track][:, -50:].mean(axis=1).round(3))
pnp.plot_responses(runs, units=UNITS)

plt.show()
