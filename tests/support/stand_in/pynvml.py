"""Stands in for NVIDIA's library. Where ESEL_TEST_GPU_MEMORY names a folder, engines note there what they hold."""

import os
from pathlib import Path
from types import SimpleNamespace as Bag

import psutil
import ray

TOTAL = 80 << 30


class NVMLError(Exception):
    pass


def _folder(gpu):
    if not (root := os.environ.get("ESEL_TEST_GPU_MEMORY")):
        raise NVMLError("no driver")
    (folder := Path(root, ray.get_runtime_context().get_node_id(), str(gpu))).mkdir(parents=True, exist_ok=True)
    return folder


def _is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def free_share(gpu, but=None):
    notes = [path for path in _folder(gpu).glob("*.share") if int(path.stem) != but and _is_alive(int(path.stem))]
    return 1 - sum(float(path.read_text()) for path in notes)


def hold(gpu, pid, share):
    """Whether there was room."""
    try:
        if free_share(gpu, but=pid) < share:
            return False
        (new := _folder(gpu) / f"{pid}.new").write_text(str(share))
        new.replace(new.with_suffix(".share"))
    except NVMLError:
        pass
    return True


def nvmlDeviceGetMemoryInfo(gpu):
    return Bag(total=TOTAL, free=int(free_share(gpu) * TOTAL))


nvmlInit = nvmlShutdown = bool
nvmlDeviceGetHandleByIndex = nvmlDeviceGetHandleByUUID = str
