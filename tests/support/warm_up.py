"""Compiles the kernels and fetches the small models, once, so that parallel workers do not each do it."""

import asyncio
from concurrent.futures import ProcessPoolExecutor

import esel
from esel.models.backends import load_backend
from esel.models.config.models import TransformersConfig
from tests.support.vllm import SMOL


def load(name):
    asyncio.run(load_backend(TransformersConfig(backend="transformers", model=name)))


if __name__ == "__main__":
    with ProcessPoolExecutor(1) as pool:  # a model that cannot be had is for its tests to report
        for name in (SMOL, "google/flan-t5-small"):
            pool.submit(load, name)
        esel.replay(esel.instances.specialists(10, 200), 3, budget=200)
