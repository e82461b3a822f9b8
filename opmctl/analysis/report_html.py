"""Tables and pictures for the report's page. Whatever users typed is escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_MOST_ROWS = 40


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "None.") -> str:
    body = ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    if not body:
        return f"<p>{empty}</p>"
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    more = f"<p>And {len(body) - _MOST_ROWS} more.</p>" if len(body) > _MOST_ROWS else ""
    return (
        f"<table>{''.join(f'<tr>{row}</tr>' for row in [head, *body[:_MOST_ROWS]])}</table>{more}"
    )


def picture(figure: Any, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
