"""Runs inside each of vLLM's workers, as its `worker_extension_cls`. Only they import it.

A worker imports this after vLLM's own modules and before it takes any GPU memory. So an engine that is started ahead
of its turn waits here, with its imports done, until its gate is opened.
"""

import os
import time
from collections.abc import Iterator
from typing import Any

from esel.models.backends import GATE

GATE_SECONDS = 0.02
RUN = 8  # consecutive values that stand for a tensor


class WeightChecks:
    """Shows that a reload left nothing of the old weights, and that the new ones are the checkpoint's."""

    get_model: Any

    def esel_holds_only_plain_weights(self) -> bool:
        """Not if some are integers, or if a module keeps a matrix of its own making, which could go stale."""
        import torch

        model = self.get_model()
        others = (value for module in model.modules() for key, value in vars(module).items() if key != "kv_cache")
        derived = any(isinstance(each, torch.Tensor) and each.ndim > 1 and each.is_floating_point() for each in others)
        return not derived and all(each.is_floating_point() for each in model.parameters())

    def esel_weight_bytes(self) -> int:
        return sum(each.numel() * each.element_size() for each in self.get_model().parameters())

    def esel_spoil_weights(self) -> None:
        for parameter in self.get_model().parameters():
            parameter.data.fill_(float("nan"))

    def esel_spoilt_weights(self) -> list[str]:
        parameters = self.get_model().named_parameters()
        return [name for name, each in parameters if each.numel() and each.data.max().isnan()]

    def esel_missing_weights(self, files: list[str]) -> list[str]:
        """The checkpoint's tensors whose first or last values this worker lacks.

        vLLM joins tensors and divides them among workers. But each still begins a row somewhere, and ends one.
        """
        import torch

        names, runs = zip(*_ends_of_tensors(files), strict=True)
        wanted, parameters = torch.stack(runs), [each.data for each in self.get_model().parameters()]
        found = torch.zeros(len(names), dtype=torch.bool)
        for kind, device in {(each.dtype, each.device) for each in parameters}:
            own = [each for each in parameters if (each.dtype, each.device) == (kind, device) and each.numel() >= RUN]
            if own:
                held = torch.cat([_hashes(rows) for each in own for rows in _runs_in(each)])
                found |= torch.isin(_hashes(wanted.to(device, kind)), held).cpu()
        return [name for name, is_held in zip(names, found.tolist(), strict=True) if not is_held]


def _ends_of_tensors(files: list[str]) -> Iterator[tuple[str, Any]]:
    from safetensors import safe_open

    for path in files:
        with safe_open(path, "pt") as file:
            for name in file.keys():  # noqa: SIM118
                tensor = file.get_tensor(name).reshape(-1)  # mapped, and not read
                if len(tensor) >= RUN and tensor.is_floating_point() and not name.endswith("inv_freq"):
                    yield f"the start of {name}", tensor[:RUN].double()
                    yield f"the end of {name}", tensor[-RUN:].double()


def _runs_in(parameter: Any) -> list[Any]:
    if parameter.ndim < 2 or parameter.shape[-1] < RUN:
        return [parameter.reshape(-1).unfold(0, RUN, 1)]
    return [parameter[..., :RUN].reshape(-1, RUN), parameter[..., -RUN:].reshape(-1, RUN)]


def _hashes(runs: Any) -> Any:
    import torch

    factors = torch.tensor([pow(0x9E3779B97F4A7C15, n + 1, 1 << 63) for n in range(RUN)], device=runs.device)
    return (runs.float().contiguous().view(torch.int32).long() * factors).sum(dim=1)


while os.path.exists(os.environ.get(GATE, "")):
    time.sleep(GATE_SECONDS)
