import subprocess
import sys

SCRIPT = """
import sys, jax
before = dict(jax.config.values)
import hawkes_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
"""


def test_importing_changes_no_setting_and_loads_no_extra():
    assert subprocess.run([sys.executable, "-c", SCRIPT], check=False).returncode == 0
