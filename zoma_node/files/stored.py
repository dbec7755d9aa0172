"""JSON files that ZOMA writes and reads back, each as one typed model."""

import json
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict

from zoma_node.errors import InputError
from zoma_node.files.storage import check_format, write_text
from zoma_node.files.text import unreadable

Model = TypeVar("Model", bound="Stored")


def damaged(where: object) -> InputError:
    return InputError(f"{where}: damaged, or not written by ZOMA. Restore it from a copy.")


class Part(BaseModel):
    """A part of a stored file. A field's alias is its name in the file."""

    model_config = ConfigDict(populate_by_name=True)


class Stored(Part):
    """A whole file. It carries the number `FORMAT`, and a file of a newer format is refused."""

    FORMAT: ClassVar[int] = 1

    @classmethod
    def parse(cls: type[Model], text: str | bytes, where: object) -> Model:
        """`where` names the text's origin in an error."""
        try:
            content = json.loads(text)
            check_format(where, int(content["format"]), cls.FORMAT)
            return cls.model_validate(content)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise damaged(where) from None

    @classmethod
    def read(cls: type[Model], path: Path) -> Model | None:
        """The file's content, or None if there is no such file."""
        try:
            return cls.parse(path.read_bytes(), path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise unreadable(path, error) from None

    def content(self) -> dict[str, Any]:
        return {"format": self.FORMAT} | self.model_dump(by_alias=True, exclude_unset=True)

    def write(self, path: Path, *, durable: bool = True, indent: int | None = 2) -> None:
        write_text(path, json.dumps(self.content(), indent=indent) + "\n", durable=durable)
