import subprocess
import sys

SCRIPT = """
import sys, jax
before = dict(jax.config.values)
import hawkes_jax
assert all(jax.config.values[name] == value for name, value in before.items())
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
