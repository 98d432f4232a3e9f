"""Keeps credentials out of logs, messages, parameters and the run folder."""

import re
from typing import Any

MASK = "***"
_USER_INFO = re.compile(r"(?<=://)[^/\s]+(?=@)")
_QUERY_SECRET = re.compile(
    r"([?&][\w.-]*(?:token|secret|password|passwd|pwd|sig|signature|credential|key|keyid|auth)=)[^&\s'\"]+",
    re.IGNORECASE,
)


def redact(value: Any) -> Any:
    """Text, or nested lists and dicts of it, with the credentials in every URL masked."""
    if isinstance(value, str):
        return _QUERY_SECRET.sub(rf"\1{MASK}", _USER_INFO.sub(MASK, value))
    if isinstance(value, dict):
        return {key: redact(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [redact(item) for item in value]
    return value
