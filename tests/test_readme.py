"""The README's example is plain Python, so that it can be pasted. This runs it."""

import re
from pathlib import Path

import pytest

import control_pnp as pnp
from control_pnp._local import kernel


def test_the_example_runs():
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["ctrl"]([0, 0, 3, 0]) == pytest.approx([0, -0.767], abs=1e-3)
    assert names["loop"].noutputs == 2


def test_the_compiled_step_leaves_nothing_in_the_package(ctrl):
    """An uninstall would leave that behind, and its folder would hide an editable install."""
    ctrl(0)
    cache = Path(kernel.decide_all.stats.cache_path).resolve()
    assert not cache.is_relative_to(Path(pnp.__file__).parent.resolve())
