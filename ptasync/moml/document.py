"""XML to a tree of elements with line numbers, within limits and without touching the outside."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field
from xml.parsers import expat

from ptasync.kernel.errors import ModelError

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 200
MAX_ELEMENTS = 200_000

# What these hold is for people and editors.
_SKIPPED = frozenset({"configure", "doc", "vertex", "location", "rendition"})

_SIGNATURES = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]{0,500}\?>")
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([^"']*)""")
# Python imports a module to look a codec up, so the file may choose only among these.
_LEGACY = re.compile(r"iso-?8859-\d\d?|(windows-|cp)125\d|latin-?1|macroman|shift_jis|euc-..|gbk")
_UNICODE = re.compile(r"utf-?(8|16|32)(-?[lb]e)?|(us-)?ascii|unicode|")


@dataclass(frozen=True, slots=True)
class Place:
    """Line 0 stands for no line."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self}: {message}")


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    place: Place
    children: list[Element] = field(default_factory=list)


def parse(data: bytes, file: str) -> Element:
    """expat fetches no DTD, and declarations in the file are refused, so nothing can expand."""
    if len(data) > MAX_BYTES:
        raise ModelError(f"{file} is larger than {MAX_BYTES // 2**20} MiB, the limit for a model.")
    text = _decode(data, file)
    if declaration := _DECLARATION.match(text):
        text = re.sub(r"[^\r\n]", "", declaration[0]) + text[declaration.end() :]
    # Unless a file stands alone, expat drops an undefined entity from a value without a word.
    text = '<?xml version="1.0" standalone="yes"?>' + text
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
        element, holder = Element(tag, attributes, here()), open_elements[-1]
        # A lazy composite keeps its actors in <configure>.
        if tag not in _SKIPPED or (tag == "configure" and _is_lazy(holder)):
            holder.children.append(element)
        open_elements.append(element)

    def refuse_declaration(name: str, *_: object) -> None:
        raise here().error(
            f"a model file may declare no XML entity or attribute, and this one does: {name!r}."
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse_declaration
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        why = expat.ErrorString(error.code)
        raise Place(file, error.lineno).error(f"not well-formed XML: {why}.") from None
    if not top.children:
        raise ModelError(f"{file} holds no model.")
    return top.children[0]


def _is_lazy(element: Element) -> bool:
    named = element.attributes.get("class") or element.attributes.get("extends") or ""
    return named.endswith(".LazyTypedCompositeActor")


def _decode(data: bytes, file: str) -> str:
    """The bytes outrank the declaration, which editors leave as it was when they save."""
    encoding = next((name for start, name in _SIGNATURES if data.startswith(start)), None)
    if encoding is None:
        declared = _DECLARED_ENCODING.match(data[:500])
        encoding = declared[1].decode("latin-1").lower() if declared else ""
        if _UNICODE.fullmatch(encoding):
            return _western(data)
    try:
        if any(encoding == name for _, name in _SIGNATURES) or _LEGACY.fullmatch(encoding):
            return data.decode(encoding)
    except UnicodeDecodeError as error:
        place = Place(file, data.count(b"\n", 0, error.start) + 1)
        raise place.error(f"the text is not valid {encoding}. Save it as UTF-8.") from None
    except LookupError:
        pass
    raise Place(file, 1).error(f"the encoding {encoding!r} is not supported. Save it as UTF-8.")


def _western(data: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
