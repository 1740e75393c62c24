"""
From noisy sensors to a microcontroller
=======================================

Two servo axes, controlled from their encoders by C code on an emulated Cortex-M7.
"""

# %%
# The plant
# ---------
# Two motors are joined by a soft cable. Each has an encoder that is good to 0.2 mrad, and its speed
# is not measured. The torque that a controller computes is applied one sample later, which the
# model has as a dead time.
import shutil
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import control_pnp as pnp

TS, INERTIAS = 0.02, {"left": 0.02, "right": 0.03}  # s, kg m²
axes = [
    pnp.Subsystem(
        name,
        A=[[0, 1], [0, -0.01 / inertia]],
        B=[0, 1 / inertia],
        states=[f"{name}_angle", f"{name}_speed"],
        inputs=[f"{name}_torque"],
        state_limits=([-1.5, -3], [1.5, 3]),
        input_limits=(-0.6, 0.6),
        delays={f"{name}_torque": TS},
    )
    for name, inertia in INERTIAS.items()
]
cable = pnp.Link("left", "right", [[0, 1 / J] for J in INERTIAS.values()], [[0.03, 0]] * 2)
angles = ["left_angle", "right_angle"]
plant = pnp.PnPDecomposition.from_subsystems(axes, links=cable)
plant = plant.measure(angles, noise=2e-4).sample(TS)

units = {"time": "s"}
for name in INERTIAS:
    units |= {f"{name}_angle": "rad", f"{name}_speed": "rad/s", f"{name}_torque": "N m"}

# %%
# Design and simulate
# -------------------
# Each axis gets an observer and a tube, so its limits hold for the true state. Integral action
# makes up for the cable's pull.
ctrl = plant.design(Q=[100, 0.1], R=10, horizon=20, track=angles, offset_free=True)
print(ctrl.verify())

timepts = TS * np.arange(125)
noise = np.random.default_rng(0).uniform(-2e-4, 2e-4, (2, len(timepts)))
references = np.array([1.0 * (timepts >= 0.1), -0.8 * (timepts >= 1)])
response = ctrl.simulate(timepts, references=references, noise=noise)
print(response)
response.plot(units=units)

# %%
# Export
# ------
# The folder gets a header and a source file for each axis, and the kernel that they share. That is
# the very code that has just run in the simulation.
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
print(ctrl.export_c(folder, units=units))
print((folder / "left.h").read_text(encoding="utf-8").split("#ifndef")[0])

# %%
# The firmware
# ------------
# On a real board, a timer would read the encoders and write the torques. Here the program closes
# the loop on the sampled model, with the same noise and references, and prints each torque.
model = plant.to_statespace()
tables = {"A": model.A, "B": model.B, "noise": noise.T, "wanted": references.T}
definitions = ""
for name, table in tables.items():
    rows = str(table.tolist()).replace("[", "{").replace("]", "}")
    definitions += f"static const double {name}[][{table.shape[1]}] = {rows};\n"
(folder / "main.c").write_text(f"""
#include <stdio.h>
#include "left.h"
#include "right.h"

enum {{ STATES = {model.nstates}, SAMPLES = {len(timepts)} }};
{definitions}

static left_memory left;
static right_memory right;

int main(void) {{
    double x[STATES] = {{0}}, next[STATES], u[2];
    left_reset(&left);
    right_reset(&right);
    for (int k = 0; k < SAMPLES; k++) {{
        const double y[2] = {{x[0] + noise[k][0], x[2] + noise[k][1]}};
        if (left_step(&left, &y[0], NULL, &wanted[k][0], NULL, &u[0]) != 0) return 1;
        if (right_step(&right, &y[1], NULL, &wanted[k][1], NULL, &u[1]) != 0) return 1;
        printf("%.17g %.17g\\n", u[0], u[1]);
        for (int i = 0; i < STATES; i++) {{
            next[i] = B[i][0] * u[0] + B[i][1] * u[1];
            for (int j = 0; j < STATES; j++) next[i] += A[i][j] * x[j];
        }}
        for (int i = 0; i < STATES; i++) x[i] = next[i];
    }}
    return 0;
}}
""")

# %%
# A board also needs a vector table, whose reset handler turns the floating-point unit on.
(folder / "start.c").write_text("""
void _start(void);
static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20;
    __asm__ volatile("dsb; isb");
    _start();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset};
""")

# %%
# Build and run
# -------------
# This needs Debian's ``gcc-arm-none-eabi``, ``libnewlib-arm-none-eabi`` and ``qemu-system-arm``.
# Without them, the same program runs on this computer.
if shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm"):
    where = "an emulated Cortex-M7"
    build = (
        "arm-none-eabi-gcc -O2 -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16 "
        "--specs=rdimon.specs -Wl,--section-start=.vectors=0 start.c"
    )
    run = "qemu-system-arm -M mps2-an500 -nographic -semihosting -nic none -kernel firmware"
else:
    where, build, run = "this computer", "cc -O2", "./firmware"

sources = "main.c left.c right.c -lm -o firmware"
subprocess.run(f"{build} {sources}".split(), cwd=folder, check=True)
done = subprocess.run(
    run.split(), cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True
)
scratch.cleanup()

torques = np.loadtxt(done.stdout.splitlines()).T
expected = ctrl.simulate(timepts, references=references, noise=noise, plant=model).inputs
print(
    f"On {where}, the torques differ from Python's by {np.abs(torques - expected).max():.0e} N m."
)

figure, panels = plt.subplots(2, sharex=True, layout="constrained")
for panel, label, theirs, ours in zip(panels, plant.input_labels, torques, expected, strict=True):
    panel.step(timepts, ours, where="post", label="Python")
    panel.plot(timepts, theirs, ".", label=f"C on {where}")
    panel.set_ylabel(f"{label} (N m)")
panels[0].legend()
panels[1].set_xlabel("Time (s)")

plt.show()
