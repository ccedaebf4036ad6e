import subprocess
import sys

SCRIPT = """
import sys
import hawkes_jax.cli
assert not {"jax", "pandas", "numpy"} & set(sys.modules)  # So --help answers at once.

import jax
before = dict(jax.config.values)
jax.jit(lambda x: hawkes_jax.Hawkes(1.0, x, 2.0).branching_ratio)(1.0)
assert all(jax.config.values[name] == value for name, value in before.items())
assert set(hawkes_jax.__all__) <= set(dir(hawkes_jax))
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
try:
    hawkes_jax.plots
except ImportError as error:
    assert "hawkes-jax[plot]" in str(error)
else:
    sys.exit(1)
"""


def test_importing_changes_no_setting_and_a_missing_extra_is_named():
    assert subprocess.run([sys.executable, "-c", SCRIPT], check=False).returncode == 0
