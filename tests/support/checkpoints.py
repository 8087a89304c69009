"""Fine-tunes and adapters of a real model, made by adding noise to its weights. It needs torch."""

import json
import shutil

PLUGIN = '''
def turn_off_packing():
    """On a CPU, vLLM moves each matrix into oneDNN's own storage. Without oneDNN it keeps them as a GPU does."""
    from vllm import _custom_ops

    _custom_ops._supports_onednn = False
'''


def fine_tune(base, folder, seed, noise=0.02):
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


def adapter(base, folder, seed, rank=8, scale=0.06):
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
    (folder / "adapter_config.json").write_text(json.dumps({"r": rank, "lora_alpha": 8, "target_modules": ["o_proj"]}))
    return str(folder)


def plain_weights_plugin(folder):
    """A folder that holds a vLLM plugin, for the Python path."""
    (folder / "esel_test_plugin-1.dist-info").mkdir(parents=True)
    (folder / "esel_test_plugin.py").write_text(PLUGIN)
    (folder / "esel_test_plugin-1.dist-info/METADATA").write_text("Name: esel-test-plugin\nVersion: 1\n")
    entry = "[vllm.general_plugins]\nplain_weights = esel_test_plugin:turn_off_packing\n"
    (folder / "esel_test_plugin-1.dist-info/entry_points.txt").write_text(entry)
    return folder
