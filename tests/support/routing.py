"""Synthetic requests on a few topics, and models that are good at some of them and know roughly when they are right."""

from dataclasses import dataclass

import numpy as np

import esel

TOPICS = {
    "code": "function loop array compile stack variable import return pointer debug",
    "thai": "สวัสดี ขอบคุณ อาหาร โรงเรียน ประเทศ หนังสือ เวลา บ้าน ทะเล ภูเขา",
    "law": "court contract statute appeal witness verdict clause tenant liability damages",
}


def request(draw, topic):
    return " ".join(draw.choice(TOPICS[topic].split(), 8))


@dataclass
class World:
    names: list
    topics: list
    texts: list
    right: np.ndarray
    signals: np.ndarray
    costs: np.ndarray

    def select(self, k, *, text=True, signal=False, signal_cost=None, tasks=None, **settings):
        def solves(task, name):
            cell = self.names.index(name), task
            read = self.signals[cell] if signal else None
            return esel.Outcome(self.right[cell], self.costs[cell[0]], signal=read, signal_cost=signal_cost)

        words = {"text": self.texts.__getitem__} if text else {}
        return esel.select(self.names, tasks or range(len(self.texts)), k, solves=solves, **words, **settings)


def world(seed=0, tasks=600, noise=0.5, **models):
    """Each model is its cost, and then its accuracy on each topic or on all."""
    draw = np.random.default_rng(seed)
    topics = draw.integers(len(TOPICS), size=tasks)
    chances = np.array([np.broadcast_to(each[1:], len(TOPICS)) for each in models.values()])[:, topics]
    right = draw.random(chances.shape) < chances
    names = [list(TOPICS)[topic] for topic in topics]
    texts = [f"{request(draw, topic)} #{number}" for number, topic in enumerate(names)]
    signals = (right + draw.normal(0, noise, right.shape)).round(4) if noise else right * 1.0
    return World(list(models), names, texts, right, signals, np.array([each[0] for each in models.values()]))
