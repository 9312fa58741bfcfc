"""Small pieces of HTML, which escape the text that comes from users."""

import base64
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_MAX_CHIPS = 12


class Chip(NamedTuple):
    """A short text, with the CSS class in ``experiments/report.css`` that colours it."""

    style: str
    text: str


def embedded(png: bytes, description: str) -> str:
    """Return an ``<img>`` that holds the PNG itself, so that a report is a single file."""
    data = base64.b64encode(png).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'


def span(style: str, text: str) -> str:
    return f'<span class="{style}">{escape(text)}</span>'


def chip_list(chips: Sequence[Chip]) -> str:
    """Return a list of the first few chips, which says how many more there are."""
    items = [f'<li class="{style}">{escape(text)}</li>' for style, text in chips[:_MAX_CHIPS]]
    if not chips:
        items.append("<li>(empty)</li>")
    elif len(chips) > _MAX_CHIPS:
        items.append(f"<li>and {len(chips) - _MAX_CHIPS} more</li>")
    return f'<ul class="chips">{"".join(items)}</ul>'
