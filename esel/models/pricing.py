"""What calls cost. Money is whole billionths of a dollar, so that sums are exact and the same in any order."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from esel.core.budget import BILLION, Money, as_dollars, as_money
from esel.core.calls import LIMITS, Answer, Call, Request, Response, reply_limit
from esel.models.backends.price_list import Rates, at_alibaba, listed_price, price_structure
from esel.models.config.images import without_images
from esel.models.config.models import ModelConfig, OpenAIConfig, Price, VllmConfig

LEASE_SECONDS = 10  # how far ahead a GPU's time is charged
TEMPLATE_TOKENS = 100  # allowed for what a chat template adds
CACHE_WRITE = 1.25  # times the price of input, unless more is known. OpenAI and Anthropic charge this.
REASONING_TOKENS = 131_072  # allowed where a reply's limit leaves its reasoning out
A_TOKEN = BILLION // 10**6  # money, at a dollar for a million
STATED = "the config"


@dataclass(frozen=True)
class Pricing:
    """One model's or function's prices. `call` and `gpu_second` are money."""

    priced: bool = False
    tiers: Sequence[Rates] = (Rates(0, 0, 0, 0, 0),)  # from the shortest prompts up, and with every rate filled in
    call: Money = 0
    gpu_second: float = 0
    gpus: float = 0  # of one replica
    image_tokens: int = 0
    is_model: bool = False
    origin: str = STATED
    stated: Sequence[object] = (0, 0, 0, 0)  # what the user wrote, which no new price list changes
    largest_reply: int = 0  # in tokens, where that is not the request's limit
    loose_limits: Sequence[str] = ()  # the keys of `sampling` that do not bound reasoning

    @classmethod
    def of_function(cls, max_call_cost: float | None) -> "Pricing":
        if max_call_cost is None:
            return cls()
        return cls(True, call=as_money(max_call_cost), stated=(0, 0, as_money(max_call_cost), 0))

    @classmethod
    def of_model(cls, model: ModelConfig, samplings: Iterable[Mapping[str, Any]] = ()) -> "Pricing":
        """`samplings` are those of its requests, if they are not just the model's own."""
        price, gpus = model.price, model.gpus if isinstance(model, VllmConfig) else 0
        pricing = cls(gpus=gpus, image_tokens=model.image_tokens, is_model=True)
        if isinstance(model, OpenAIConfig):
            pricing = replace(pricing, largest_reply=model.max_reply_tokens or 0, loose_limits=_loose_limits(model))
            service_tiers = {str(each.get("service_tier", "")) for each in samplings or [model.sampling]}
            if price is None and (listed := listed_price(model, sorted(service_tiers))):
                tiers = [_filled(each, CACHE_WRITE) for each in listed.tiers]
                return replace(pricing, priced=True, tiers=tiers, call=as_money(listed.call), origin=listed.origin)
        if price is None:
            return pricing
        call, gpu_second = as_money(price.call), price.gpu_hour * BILLION / 3600
        read, written = ((each or 0) * A_TOKEN for each in (price.input, price.output))
        discount = 0 if price.cached_input is None else read - price.cached_input * A_TOKEN
        extras = price.model_dump(include={"cache_write", "tiers"}, exclude_defaults=True)
        stated = [read, written, call, gpu_second, *filter(None, [discount, extras])]
        tiers, origin = _stated_tiers(model, price)
        return replace(
            pricing, priced=True, tiers=tiers, call=call, gpu_second=gpu_second, origin=origin, stated=stated
        )

    @property
    def input(self) -> float:
        """Money for a token of a short prompt."""
        return self.tiers[0].input * A_TOKEN

    @property
    def output(self) -> float:
        return self.tiers[0].output * A_TOKEN

    @property
    def by_tokens(self) -> bool:
        return bool(self.input or self.output)

    def flat(self, model: ModelConfig) -> dict[str, float] | None:
        """As a config would state it, for a short prompt."""
        if model.price or not self.priced:
            return model.price.model_dump(exclude={"tiers"}, exclude_defaults=True) if model.price else None
        rates = {key: value for key, value in self.tiers[0]._asdict().items() if key != "above"}
        return rates | ({"call": as_dollars(self.call)} if self.call else {})

    def leaves_out_reasoning(self, sampling: Mapping[str, Any]) -> bool:
        limits = sampling.keys() & LIMITS
        return bool(limits) and limits <= set(self.loose_limits) and not self.largest_reply

    def most_written(self, sampling: Mapping[str, Any]) -> int:
        """In tokens; 0 if there is no limit."""
        limit = reply_limit(sampling)
        return limit + REASONING_TOKENS if self.leaves_out_reasoning(sampling) else max(limit, self.largest_reply)

    def worst(self, call: Call, more_tokens: int = 0) -> Money:
        """The most that this call can cost, if its reply has a limit. No token is shorter than a byte."""
        if not self.by_tokens:
            return self.call
        request = call.request()
        assert isinstance(request, Request)
        messages, images = without_images(request.messages)  # whose cost has nothing to do with their bytes
        size = len(json.dumps([messages, request.sampling], ensure_ascii=False).encode(errors="replace"))
        read, written = size + TEMPLATE_TOKENS + images * self.image_tokens, self.most_written(request.sampling)
        read += more_tokens
        return max(self._at(each, read, written, writes=read) for each in self.tiers if each.above < read)

    def cost(self, response: Response, worst: Money) -> Money | None:
        """What a call came to; its worst case where that cannot be known. None with no price and no cost given.

        A function's own figure stands. A server's can only raise the bill, since the cap rests on the stated price.
        """
        if not isinstance(response, Answer) and response.discarded:
            response = response.discarded
        reported = None if response.cost is None else as_money(response.cost)
        if not self.priced or (reported is not None and not self.is_model):
            return reported
        if not isinstance(response, Answer):
            return worst if response.billed else 0
        tokens = response.input_tokens, response.output_tokens, response.cached_tokens, response.cache_write_tokens
        return max(self._for(*tokens) if any(tokens) else worst, reported or 0)

    def cost_now(self, answer: Answer) -> float | None:
        """In dollars: what a stored answer would cost at these prices, with no discount for a cache."""
        if self.priced and (answer.input_tokens or answer.output_tokens or not self.by_tokens):
            return as_dollars(self._for(answer.input_tokens, answer.output_tokens, 0, answer.cache_write_tokens))
        return answer.cost

    def _for(self, read: int, written: int, cached: int, writes: int) -> Money:
        rates = next((each for each in reversed(self.tiers) if each.above < read), self.tiers[0])
        return self._at(rates, read, written, cached, writes)

    def _at(self, rates: Rates, read: int, written: int, cached: int = 0, writes: int = 0) -> Money:
        """`cached` and `writes` are parts of `read`."""
        dollars = (read - cached - writes) * rates.input + written * rates.output
        dollars += cached * (rates.cached_input or 0) + writes * (rates.cache_write or 0)
        return self.call + math.ceil(round(dollars * A_TOKEN, 3))


def _loose_limits(model: OpenAIConfig) -> tuple[str, ...]:
    name = model.model.lower()
    if ("grok" in name or "//api.x.ai/" in model.base_url) and "non-reasoning" not in name:
        return LIMITS
    return ("max_tokens",) if at_alibaba(model) else ()


def _stated_tiers(model: ModelConfig, price: Price) -> tuple[list[Rates], str]:
    """What the user left out rises from their price in the proportions of the listed one."""
    base = Rates(0, price.input or 0, price.output or 0, price.cached_input, price.cache_write)
    if not (isinstance(model, OpenAIConfig) and (base.input or base.output)):
        return [_filled(each, 1) for each in [base, *_scaled(base, price)]], STATED
    premium, dearer, origin = CACHE_WRITE, _scaled(base, price), STATED
    if (listed := price_structure(model)) and (first := listed.tiers[0]).input and first.output:
        if base.cache_write is None and (first.cache_write or 0) > premium * first.input:
            premium, origin = (first.cache_write or 0) / first.input, f"{STATED}, with surcharges by {listed.origin}"
        if price.tiers is None and len(listed.tiers) > 1:
            origin = f"{STATED}, with surcharges by {listed.origin}"
            dearer = [
                _in_proportion(base, each.above, each.input / first.input, each.output / first.output * base.output)
                for each in listed.tiers[1:]
            ]
    return [_filled(each, premium) for each in [base, *dearer]], origin


def _scaled(base: Rates, price: Price) -> list[Rates]:
    tiers = sorted(price.tiers or (), key=lambda each: each.above)
    return [
        _in_proportion(base, each.above, each.input / (base.input or 1), each.output)._replace(input=each.input)
        for each in tiers
    ]


def _in_proportion(base: Rates, above: int, times: float, output: float) -> Rates:
    cached, write = (None if each is None else each * times for each in (base.cached_input, base.cache_write))
    return Rates(above, base.input * times, output, cached, write)


def _filled(rates: Rates, premium: float) -> Rates:
    write = rates.input * premium if rates.cache_write is None else max(rates.input, rates.cache_write)
    cached = rates.input if rates.cached_input is None else rates.cached_input
    return Rates(rates.above, *(round(each, 9) for each in (rates.input, rates.output, cached, write)))
