"""From the records of earlier formats to today's. Fields that were only added need nothing here."""

from typing import Any


def upgraded(record: Any, version: int) -> Any:
    return _without_tags(record) if version < 3 else record


def _without_tags(value: Any) -> Any:
    """Formats 1 and 2 wrapped a value in its type, as in ``{"Flag": {...}}`` or ``{"float": "nan"}``."""
    if isinstance(value, list):
        return [_without_tags(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return content
    if tag == "float":
        return float(content)
    items = {key: _without_tags(item) for key, item in content.items()}
    if tag in ("MotionRecord", "OrbitRecord"):  # These kept their row of the table apart.
        return items.pop("values") | items
    return items
