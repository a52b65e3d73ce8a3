"""What the kinds of source that read a file share."""

from typing import Annotated

from pydantic import AfterValidator

from node.schema.fields import FilePath
from node.sources.base.source import Kind
from node.sources.tables.layout import Layout


def text_encoding(name: str) -> str:
    try:
        "x".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not an encoding; try cp1252, cp1251 or shift_jis") from None
    return name


class TableConfig(Kind, Layout):
    path: FilePath
    encoding: Annotated[str, AfterValidator(text_encoding)] | None = None
