"""XML as leniently as urdfdom reads it. Real robots ship files that a strict parser refuses."""

import html
import re
from contextlib import suppress
from xml.etree.ElementTree import Element, TreeBuilder

from pfdeepo_ros.data.table.text import choose_encoding

MAX_BYTES = 10_000_000
MAX_MARKS = 300_000
"""Tags, attributes and references. A humanoid has some thousands."""

_ATTRIBUTE = re.compile(r"""([^\s<>/="']+)\s*=\s*("[^"]*"|'[^']*')\s*""")
_TOKEN = re.compile(
    r"(?P<text>[^<]+)|<!\[CDATA\[(?P<raw>.*?)\]\]>|<!--.*?-->|<\?.*?\?>|<!(?!--|\[CDATA\[)[^>]*>"
    r"|<\s*(?P<end>/)?(?P<tag>[^\s<>/!?]+)(?=[\s/>])\s*"
    rf"(?P<attributes>(?:{_ATTRIBUTE.pattern}){{0,999}})(?P<empty>/)?>",
    re.S,
)


def find_root(content: bytes | str, tag: str) -> Element:
    """Return the first element of that name at the top level, or raise ValueError."""
    if len(content) > MAX_BYTES:
        raise ValueError(f"has more than {MAX_BYTES:,} bytes, the limit; is it the right file?")
    text = content if isinstance(content, str) else _decoded(content)
    if sum(map(text.count, "<=&")) > MAX_MARKS:
        raise ValueError(f"has more than {MAX_MARKS:,} tags and attributes, the limit; shorten it")
    tree, opened, at = TreeBuilder(), list[str](), 0
    tree.start("", {})
    while (token := _TOKEN.match(text, at)) and (not token["end"] or opened[-1:] == [token["tag"]]):
        at = token.end()
        if not token["tag"]:
            tree.data(token["raw"] or _unescaped(token["text"] or ""))
            continue
        if not token["end"]:
            pairs = _ATTRIBUTE.findall(token["attributes"])
            tree.start(token["tag"], {name: _unescaped(value[1:-1]) for name, value in pairs})
            opened.append(token["tag"])
        if token["end"] or token["empty"]:
            element = tree.end(opened.pop())
            if element.tag == tag and not opened:
                return element
    if not opened and at == len(text):
        raise ValueError(f"is not a URDF: it has no <{tag}> at its top level")
    line, due = text.count("\n", 0, at) + 1, f", inside <{opened[-1][:40]}>" if opened else ""
    found = repr(text[at : at + 40]) if at < len(text) else "the end of the file"
    raise ValueError(f"is not valid XML: line {line} has {found}{due}; correct it")


def _decoded(content: bytes) -> str:
    """Editors keep the declared encoding when they save as Unicode, so it is tried last."""
    encoding = choose_encoding(content, None, ())
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content[:200])
    if declared and not encoding.startswith("utf"):
        with suppress(LookupError, ValueError):
            if "<?xml" in (text := content.decode(declared[1].decode())):
                return text
    return content.decode(encoding, "replace")


def _unescaped(text: str) -> str:
    return re.sub(r"&#?\w{1,9};", lambda m: html.unescape(m[0]), text) if "&" in text else text
