import pytest

import hawkes_jax as hj


@pytest.fixture
def read(tmp_path):
    """Reads text whose lines are separated by " / "."""

    def read(text, encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text.replace(" / ", "\n").encode(encoding))
        return hj.read_events(path, **{"unit": "min"} | options)

    return read
