"""The kinds of value that a configuration holds, and what all its tables have in common."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints, ValidationInfo


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _root(value: Any) -> Any:
    """A number, [real, imaginary], or text such as "-15+4335j", as [real, imaginary]."""
    if isinstance(value, str):
        try:
            root = complex(value.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise ValueError(f"expected a number such as '-15+4335j', got {value!r}") from None
        return [root.real, root.imag]
    return value if isinstance(value, list) else [value, 0.0]


def _beside_config(path: str, info: ValidationInfo) -> str:
    return str(Path(info.context, Path(path).expanduser())) if info.context else path


Item = TypeVar("Item")
OneOrMore: TypeAlias = Annotated[list[Item], BeforeValidator(_listed), Field(min_length=1)]
Positive: TypeAlias = Annotated[float, Field(gt=0)]
NotNegative: TypeAlias = Annotated[float, Field(ge=0)]
Count: TypeAlias = Annotated[int, Field(ge=1)]
Matrix: TypeAlias = OneOrMore[OneOrMore[float]]
Pair: TypeAlias = Annotated[list[float], Field(min_length=2, max_length=2)]
Root: TypeAlias = Annotated[Pair, BeforeValidator(_root)]
Name: TypeAlias = Annotated[str, StringConstraints(min_length=1, max_length=200)]
File: TypeAlias = Annotated[str, AfterValidator(_beside_config)]
