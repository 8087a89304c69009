"""Which of a config's candidates a policy is measured against."""

from esel.core.budget import as_dollars
from esel.core.errors import InputError
from esel.models.config.project import Project
from esel.models.config.schema import Config
from esel.models.pricing import Pricing

USUAL_TOKENS = 300


def with_baseline(project: Project, config: Config) -> Config:
    """A baseline may be written as a model, if that has one prompt."""
    own = [name for name, pairing in project.pairings.items() if pairing.model == config.baseline]
    if not own or config.baseline in project.pairings:
        return config
    if len(own) > 1:
        raise InputError.about("baseline", f"{config.baseline} has several prompts. Name one: {', '.join(own)}.")
    return config.model_copy(update={"baseline": own[0]})


def list_prices(project: Project) -> dict[str, float]:
    """Of a call that reads and writes a few hundred tokens, by candidate."""
    models = {name: Pricing.of_model(model) for name, model in project.config.models.items()}
    prices = {name: each.call + USUAL_TOKENS * (each.input + each.output) for name, each in models.items()}
    return {name: as_dollars(prices[pairing.model]) for name, pairing in project.pairings.items()}
