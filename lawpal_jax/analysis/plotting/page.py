"""The parts of a self-contained HTML page, from which ``workflow`` builds its reports.

Each function returns HTML. Text is escaped, so that nothing a user wrote can become markup.
"""

from __future__ import annotations

import base64
import html
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lawpal_jax.analysis.plotting.canvas import png_bytes
from lawpal_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 48rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; font-size: 1.3rem }
a { color: #0062a3 }
figure { margin: 1rem 0 }
figcaption, small { color: #555; font-size: 90% }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 90% }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #eee }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.wide, pre { overflow-x: auto }
pre { background: #f6f6f6; padding: .8rem; font-size: 85% }
.findings { background: #eef5fa; border-left: 4px solid #0072B2; padding: .1rem .9rem }
.headline { font-size: 1.2rem; font-weight: 600 }
.notice { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .9rem }
"""


def text(words: object, tag: str = "p", style: str = "") -> str:
    """An element that holds escaped text. ``style`` is its CSS class."""
    return f"<{tag}{f' class={style}' if style else ''}>{html.escape(str(words))}</{tag}>"


def notices(lines: Iterable[str]) -> str:
    """A highlighted warning for each line, without repeats."""
    return "".join(text(line, style="notice") for line in dict.fromkeys(lines))


def findings(headline: str, sentences: Iterable[str]) -> str:
    """A highlighted box that holds a headline and a paragraph for each sentence."""
    lines = text(headline, style="headline") + "".join(map(text, sentences))
    return f'<div class="findings">{lines}</div>'


def table(frame: pd.DataFrame, links: Iterable[str] = ()) -> str:
    """A data frame as a table, with its numbers rounded.

    ``links`` has an anchor for each row's first cell to lead to, or "" for none.
    """

    def cell(value: object) -> str:
        if isinstance(value, float | int):
            is_large = abs(value) >= 1000
            value = "-" if np.isnan(value) else f"{value:,.0f}" if is_large else f"{value:.4g}"
        return html.escape(str(value))

    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    for row, anchor in zip(rows, links, strict=False):
        row[0] = f'<a href="#{anchor}">{row[0]}</a>' if anchor else row[0]
    head = "".join(text(name, "th") for name in frame.columns)
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    return f'<div class="wide"><table><tr>{head}</tr>{body}</table></div>'


def picture(axes: np.ndarray, description: str) -> str:
    """A captioned figure, embedded as a PNG so that the page needs no other file."""
    source = f"data:image/png;base64,{base64.b64encode(png_bytes(axes, dpi=135)).decode()}"
    image = f'<img src="{source}" alt="{html.escape(description)}">'
    return f"<figure>{image}{text(description, 'figcaption')}</figure>"


def section(title: str, build: Callable[[], str], anchor: str = "") -> str:
    """A heading, followed by the HTML that ``build`` returns.

    If that raises an ``InputError``, the section says why it is not available, and the rest of the
    page stands.
    """
    heading = f'<h2 id="{anchor}">{html.escape(title)}</h2>' if anchor else text(title, "h2")
    try:
        return heading + build()
    except InputError as error:
        return heading + notices([f"Not available. {error}"])


def page(title: str, parts: Iterable[str], settings: Mapping[str, Any]) -> str:
    """The whole document, with a footer that gives the fit's seed and the packages' versions."""
    versions = ", ".join(f"{name} {number}" for name, number in settings["versions"].items())
    made = f"Seed {settings['seed']}. {versions}."
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{text(title, 'title')}<style>{_STYLE}</style></head><body>{text(title, 'h1')}",
            *parts,
            f"<p>{text(made, 'small')}</p>",
            "</body></html>\n",
        ]
    )
