"""One HTML document, from the files in ``page/`` and the content that they draw."""

import base64
import hashlib
import html
import json
import re
import zlib
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib import colormaps

from ..._utils.typing import Array
from .._common import CURRENT_COLORMAP

#: Text, numbers and arrays, nested in dicts and lists.
Content = dict[str, Any]

# Each script follows those that it imports.
_SCRIPTS = ("common", "charts", "scalp", "slices", "brain", "main")
_TYPES = dict(uint8="Uint8", int8="Int8", int16="Int16")


def make_document(title: str, pages: list[Content]) -> str:
    """Return a document that needs no other file, and whose browser may fetch none."""
    blobs: dict[str, str] = {}

    def pack(value: Any) -> Any:
        """Stand in for an array. Equal ones, such as a template's, are written once."""
        if not isinstance(value, np.ndarray):
            return value.item()
        kind = _TYPES.get(value.dtype.name, "Float32")
        raw = value.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        key = hashlib.sha256(raw).hexdigest()[:16]
        if key not in blobs:
            blobs[key] = base64.b64encode(zlib.compress(raw)).decode()
        return dict(blob=key, type=kind, shape=value.shape)

    colors = dict(size=_colors(CURRENT_COLORMAP), signed=_colors(colormaps["RdBu_r"]))
    content = json.dumps(dict(pages=pages, colors=colors), default=pack, allow_nan=False)
    # The scripts become one module, since a single file cannot import.
    script = "\n".join(_read(f"{name}.js") for name in _SCRIPTS)
    parts = dict(
        title=html.escape(title),
        style=f"<style>{_read('style.css')}</style>",
        # No text can end the element that holds it, if it has no angle bracket.
        content=_data("content", content.replace("<", r"\u003c"))
        + _data("blobs", json.dumps(blobs)),
        script=f"""<script type="module">{re.sub("(?m)^import [^;]*;", "", script)}</script>""",
    )
    return re.sub(r"<!-- (\w+) -->", lambda match: parts[match[1]], _read("index.html"))


def _read(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _data(name: str, text: str) -> str:
    return f'<script type="application/json" id="{name}">{text}</script>'


def _colors(colormap: Any) -> Array:
    return colormap(np.linspace(0, 1, 256), bytes=True)[:, :3]
