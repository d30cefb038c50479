from __future__ import annotations

import resource
import sys
from pathlib import Path


def peak_gigabytes() -> float:
    """Of this process. On Linux, `getrusage` would include the peak of the one that started it."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
