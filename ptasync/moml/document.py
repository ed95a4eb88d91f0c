"""XML to a tree of elements with line numbers, within limits and without touching the outside."""

from __future__ import annotations

from dataclasses import dataclass, field
from xml.parsers import expat

from ptasync.kernel.errors import ModelError

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 200
MAX_ELEMENTS = 500_000

# What these hold is for people and editors.
_SKIPPED = frozenset({"configure", "doc", "display", "vertex", "location", "rendition"})


@dataclass(frozen=True, slots=True)
class Place:
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self}: {message}")


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    place: Place
    children: list[Element] = field(default_factory=list)


def parse(data: bytes, file: str) -> Element:
    """expat fetches no DTD, and entity declarations are refused, so nothing can expand."""
    if len(data) > MAX_BYTES:
        raise ModelError(f"{file} is larger than {MAX_BYTES // 2**20} MiB, the limit for a model.")
    parser = expat.ParserCreate()
    top = Element("", {}, Place(file, 1))
    open_elements, count = [top], 0

    def here() -> Place:
        return Place(file, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if len(open_elements) > MAX_DEPTH or count > MAX_ELEMENTS:
            limit = f"{MAX_ELEMENTS} elements, nested at most {MAX_DEPTH} deep"
            raise here().error(f"a model file may have at most {limit}.")
        element = Element(tag, attributes, here())
        if tag not in _SKIPPED:
            open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        raise here().error(f"the XML entity {name!r} is not allowed in a model file.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        why = expat.ErrorString(error.code)
        raise Place(file, error.lineno).error(f"not well-formed XML: {why}.") from None
    if not top.children:
        raise ModelError(f"{file} holds no model.")
    return top.children[0]
