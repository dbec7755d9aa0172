"""Checking a mapping against a pydantic model, with errors that a person can act on."""

import reprlib
import shlex
from typing import Annotated, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from zoma_node.errors import InputError, suggestion
from zoma_node.files.document import Source, plain_key
from zoma_node.files.meant import meant_key

_MOST_ERRORS = 5


def _refuse_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}.")
    return value


def split_words(value: object) -> object:
    """Text becomes the words that a shell would make of it."""
    try:
        return shlex.split(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError("has a quote that is not closed. Close it, or give a list of words.") from None


Number = Annotated[float, BeforeValidator(_refuse_truth_value)]
Integer = Annotated[int, BeforeValidator(_refuse_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Integer, Field(ge=1)]


class Section(BaseModel):
    """A frozen part of a file. Keys and choices match in any letter case; an empty value is a default.

    A validator's `ValueError` is shown as it is, so write it as cause and remedy.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        tidy: dict[str, object] = {}
        for written, value in content.items():
            key = plain_key(written)
            if key not in fields:
                remedy = meant_key(key, cls, Section) or suggestion(key, fields)
                raise _key_error(written, f"unknown key. {remedy}")
            if key in tidy:
                raise _key_error(written, "is set twice. Remove one.")
            if value is not None:
                tidy[key] = _choice(written, value, fields[key].annotation)
        return tidy


AnySection = TypeVar("AnySection", bound=Section)


def validate(model: type[AnySection], content: object, source: Source) -> AnySection:
    """`content` as a `model`. Validators find the `Source` in `info.context`."""
    try:
        return model.model_validate(content, context=source)
    except ValidationError as failure:
        lines = [_explain(error, source) for error in failure.errors()[:_MOST_ERRORS]]
        raise InputError("\n".join(lines)) from None


def _key_error(key: object, message: str) -> PydanticCustomError:
    return PydanticCustomError("key", "{message}", {"key": str(key), "message": message})


def _choice(key: object, value: object, annotation: object) -> object:
    """If the field is a choice among words, `value` as that choice spells it. Other values pass unchanged."""
    alternatives = get_args(annotation)
    if len(alternatives) == 2 and alternatives[1] is type(None):
        annotation = alternatives[0]
    if get_origin(annotation) is not Literal or not isinstance(value, str):
        return value
    choices = [str(choice) for choice in get_args(annotation)]
    word = value.strip().lower().replace("_", "-")
    if word not in choices:
        raise _key_error(key, f"{reprlib.repr(value)} is not known. {suggestion(word, choices)}")
    return word


def _explain(error: ErrorDetails, source: Source) -> str:
    """One of pydantic's errors as a line that gives the place, the cause and the remedy."""
    keys = error["loc"]
    context = error.get("ctx", {})
    given = reprlib.repr(error["input"])
    if error["type"] == "key":
        keys = (*keys, context["key"])
        message = context["message"]
    elif error["type"] == "missing":
        message = "is missing. Add it."
    elif error["type"] == "value_error":
        message = str(context["error"])
    elif error["type"] in ("model_type", "dict_type"):
        message = f"should be a mapping of `key: value` pairs, not {given}."
    else:
        rule = error["msg"].removeprefix("Input ").split(", unable to")[0].replace("valid tuple", "list")
        message = f"{rule}, not {given}."
    return f"{source.locate(*keys)}: {message}"
