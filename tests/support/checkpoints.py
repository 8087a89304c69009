"""Checkpoints and adapters for real vLLM, made of noise. It needs torch."""

import json
import shutil
from pathlib import Path

PLUGIN = '''
def turn_off_packing():
    """On a CPU, vLLM moves each matrix into oneDNN's own storage. Without oneDNN it keeps them as a GPU does."""
    from vllm import _custom_ops

    _custom_ops._supports_onednn = False
'''


def random_checkpoint(shape: Path, folder: Path, seed: int) -> None:
    """With the config and the tokenizer of the Llama in `shape`."""
    import torch
    from safetensors.torch import save_file
    from transformers import AutoConfig, AutoModelForCausalLM

    config, partial = AutoConfig.from_pretrained(shape), folder.with_suffix(".partial")
    with torch.device("meta"):
        parameters = dict(AutoModelForCausalLM.from_config(config).named_parameters())
    torch.manual_seed(seed)
    weights = {
        name: torch.empty(each.shape, dtype=torch.bfloat16).uniform_(-0.05, 0.05).add_(int(each.ndim == 1))
        for name, each in parameters.items()
    }
    shutil.copytree(shape, partial, ignore=shutil.ignore_patterns("*.safetensors*"), dirs_exist_ok=True)
    save_file(weights, partial / "model.safetensors")
    partial.rename(folder)


def fine_tune(base: Path, folder: Path, seed: int, noise: float = 0.02) -> str:
    import torch
    from safetensors.torch import load_file, save_file

    shutil.copytree(base, folder, ignore=shutil.ignore_patterns("*.safetensors"))
    torch.manual_seed(seed)
    weights = load_file(base / "model.safetensors")
    moved = {
        name: each + (noise * each.std() * torch.randn(each.shape)).to(each.dtype) for name, each in weights.items()
    }
    save_file(moved, folder / "model.safetensors")
    return str(folder)


def adapter(base: Path, folder: Path, seed: int, rank: int = 8, scale: float = 0.09) -> str:
    import torch
    from safetensors.torch import save_file

    config = json.loads((base / "config.json").read_text())
    torch.manual_seed(seed)
    shapes = {"A": (rank, config["hidden_size"]), "B": (config["hidden_size"], rank)}
    weights = {
        f"base_model.model.model.layers.{layer}.self_attn.o_proj.lora_{part}.weight": scale * torch.randn(shape)
        for layer in range(config["num_hidden_layers"])
        for part, shape in shapes.items()
    }
    folder.mkdir()
    save_file(weights, folder / "adapter_model.safetensors")
    (folder / "adapter_config.json").write_text(
        json.dumps({"r": rank, "lora_alpha": rank, "target_modules": ["o_proj"]})
    )
    return str(folder)


def plain_weights_plugin(folder: Path) -> Path:
    """A folder that holds a vLLM plugin, for the Python path."""
    (folder / "esel_test_plugin-1.dist-info").mkdir(parents=True)
    (folder / "esel_test_plugin.py").write_text(PLUGIN)
    (folder / "esel_test_plugin-1.dist-info/METADATA").write_text("Name: esel-test-plugin\nVersion: 1\n")
    entry = "[vllm.general_plugins]\nplain_weights = esel_test_plugin:turn_off_packing\n"
    (folder / "esel_test_plugin-1.dist-info/entry_points.txt").write_text(entry)
    return folder
