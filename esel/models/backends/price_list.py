"""Hosted models' prices, from the list that comes with `genai-prices`. Nothing is ever fetched."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from esel.core.errors import InputError, suggest
from esel.models.config.models import OpenAIConfig

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, ModelPrice, Provider

SELF_HOSTED = ("modal",)  # its addresses are those of its users' own servers


class Rates(NamedTuple):
    """Dollars for a million tokens, in a call whose prompt has more tokens than `above`."""

    above: int
    input: float
    output: float
    cached_input: float | None = None
    cache_write: float | None = None


class Listed(NamedTuple):
    origin: str
    tiers: list[Rates]
    call: float


def listed_price(model: OpenAIConfig, service_tiers: Iterable[object] = ()) -> Listed | None:
    """At the provider that the config names or that the address is of. A name alone says nothing of who serves it."""
    from genai_prices.data import providers

    if model.provider:
        if not (named := [each for each in providers if each.id == model.provider]):
            choices = suggest(model.provider, [each.id for each in providers])
            raise InputError(f"provider: genai-prices knows none called {model.provider!r}. {choices}")
        return _find(named, [model.model, model.model.partition("/")[2]], service_tiers)
    addresses = filter(None, [model.base_url, model.same_as])
    hosts = [each for url in addresses for each in providers if re.match(each.api_pattern, url)]
    return _find([each for each in hosts if each.id not in SELF_HOSTED][:1], [model.model], service_tiers)


def price_structure(model: OpenAIConfig) -> Listed | None:
    """What tells how a stated price rises for cache writes and long prompts. Behind a gateway, the name must do."""
    from genai_prices.data import providers

    name = model.model.lower().rpartition("/")[2]
    makers = [each for each in providers if each.model_match and each.model_match.is_match(name)]
    resold = [each for each in providers if each.id == "openrouter" and at_alibaba(model)]
    return listed_price(model) or _find(makers, [name]) or _find(resold, [f"qwen/{name}"])


def at_alibaba(model: OpenAIConfig) -> bool:
    return any(".aliyuncs.com/" in f"{url}/" for url in (model.base_url, model.same_as))


def _find(hosts: "list[Provider]", names: list[str], service_tiers: Iterable[object] = ()) -> Listed | None:
    from genai_prices import __version__
    from genai_prices.data import providers

    for host in hosts:
        for name in filter(None, names):
            if (info := host.find_model(name.lower(), all_providers=providers)) is None:
                continue
            price = _dearest(info, service_tiers)
            if (price.input_mtok is not None and price.output_mtok is not None) or name.endswith(":free"):
                call = _amount(price, "requests_kcount", 0) or 0
                return Listed(f"genai-prices {__version__}, for {info.id} at {host.id}", _tiers(price), call / 1000)
    return None


def _dearest(info: "ModelInfo", service_tiers: Iterable[object]) -> "ModelPrice":
    """Over the next day, since some providers charge less at night."""
    contexts = [{"service_tier": str(tier)} if tier else None for tier in service_tiers] or [None]
    times = [datetime.now(UTC) + timedelta(hours=hours) for hours in range(24)]
    prices = (info.get_prices(time, context) for context in contexts for time in times)
    return max(prices, key=lambda price: sum(_amount(price, key, 0) or 0 for key in ("input_mtok", "output_mtok")))


def _tiers(price: "ModelPrice") -> list[Rates]:
    starts = {0, *(tier.start for each in vars(price).values() for tier in getattr(each, "tiers", ()))}
    return [
        Rates(
            above,
            _amount(price, "input_mtok", above) or 0,
            max(_amount(price, key, above) or 0 for key in ("output_mtok", "output_reasoning_mtok")),
            _amount(price, "cache_read_mtok", above),
            _amount(price, "cache_write_mtok", above),
        )
        for above in sorted(starts)
    ]


def _amount(price: "ModelPrice", key: str, above: int) -> float | None:
    if (value := vars(price).get(key)) is None:
        return None
    reached = [tier.price for tier in getattr(value, "tiers", ()) if tier.start <= above]
    return float(reached[-1] if reached else getattr(value, "base", value))
