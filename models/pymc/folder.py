"""PyTensor cannot be imported unless it can write to its folder, though a fit keeps nothing there."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path


def provide() -> None:
    """If that folder is read-only, give PyTensor a temporary one."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    chosen = re.findall(r"base_compiledir=([^,]+)", flags)
    if "pytensor" in sys.modules or _can_write(Path(chosen[-1] if chosen else "~/.pytensor")):
        return
    temporary = tempfile.mkdtemp(prefix="pytensor")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={temporary}".lstrip(",")


def _can_write(folder: Path) -> bool:
    try:
        folder = folder.expanduser().absolute()
        nearest = next(each for each in (folder, *folder.parents) if each.exists())
    except (OSError, RuntimeError):
        return False
    return nearest.is_dir() and os.access(nearest, os.W_OK)
