"""The settings of a selection. The config file and the Python functions share these names and checks."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from esel.budget import Budget


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _listed(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | int) else value


def _budget(value: Any) -> Budget:
    return value if isinstance(value, Budget) else Budget.parse(value)


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Names = Annotated[Sequence[str], BeforeValidator(_listed)]
BudgetField = Annotated[Budget, PlainValidator(_budget)]


class Strict(BaseModel):
    """A section of settings that refuses keys it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class Settings(Strict):
    k: Count
    method: Literal["auto", "budgeted", "adaptive-greedy"] = "auto"
    budget: BudgetField | None = None
    epsilon: Annotated[Number, Field(gt=0)] = 0.1
    delta: Annotated[Number, Field(gt=0, lt=1)] = 0.1
    max_rounds_per_step: Count = 200_000
    holdout: Annotated[Number, Field(ge=0, lt=1)] = 0.25
    holdout_budget: BudgetField = Budget.parse("20%")
    seed: Whole = 0
    max_rounds: Count | None = None
    include: Names = ()
    exclude: Names = ()
    on_error: Literal["unknown", "miss"] = "unknown"
    max_error_rate: Annotated[Number, Field(ge=0, le=1)] = 0.25

    @property
    def chosen_method(self) -> str:
        if self.method != "auto":
            return self.method
        return "adaptive-greedy" if self.budget is None else "budgeted"

    def decisive(self) -> dict[str, object]:
        """The settings that bear on the committee.

        Defaults are left out, so that a setting added later does not make old selections look new.
        """
        values = {
            name: getattr(self, name)
            for name, field in Settings.model_fields.items()
            if getattr(self, name) != field.default and name != "max_error_rate"
        }
        lists = {"include": list(self.include), "exclude": sorted(self.exclude)}
        return {**values, **lists, "method": self.chosen_method}
