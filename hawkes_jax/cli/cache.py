"""The command's cache of compiled code."""

import contextlib
import importlib
import os
import time
import warnings
import zlib
from pathlib import Path

import jax
import platformdirs

_ZSTANDARD = b"\x28\xb5\x2f\xfd"
# The coarsest file systems stamp to this many seconds.
_TICK = 2.0


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, unless JAX has its own."""
    if not (folder := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        folder = platformdirs.user_cache_dir("hawkes-jax", appauthor=False)
        jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A cache that cannot be used only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    with contextlib.suppress(OSError):
        remove_truncated(Path(folder))


def remove_truncated(folder: Path) -> None:
    """Remove the entries that a run left unfinished, since JAX never writes over an entry.

    Only those that changed since the last check are read.
    """
    mark, began = folder / "hawkes-jax-checked", time.time() - _TICK
    checked = mark.stat().st_mtime if mark.exists() else 0
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            status = entry.stat()
            changed = max(status.st_mtime, status.st_ctime) >= checked
            if changed and _is_truncated(entry.read_bytes()):
                entry.unlink()
    mark.touch()
    os.utime(mark, (began, began))


def _is_truncated(data: bytes) -> bool:
    """Whether an entry fails to decompress. JAX uses Zstandard if it is installed, else zlib."""
    codec = zlib
    if data.startswith(_ZSTANDARD):
        for name in ("zstandard", "compression.zstd"):
            with contextlib.suppress(ImportError):
                codec = importlib.import_module(name)
        if codec is zlib:
            return False
    try:
        codec.decompress(data)
    except getattr(codec, "ZstdError", zlib.error):
        return True
    return False
