"""Pieces of HTML, in which users' text stays text."""

import base64
from collections.abc import Sequence
from html import escape

_SHOWN = 12


def embedded(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def chips(items: Sequence[tuple[str, str]]) -> str:
    """(style, text) pairs."""
    more = f"<li>and {len(items) - _SHOWN} more</li>" if len(items) > _SHOWN else ""
    shown = "".join(f'<li class="{style}">{escape(text)}</li>' for style, text in items[:_SHOWN])
    return f'<ul class="chips">{shown or "<li>(empty)</li>"}{more}</ul>'
