"""Takes the settings that a message offers out of it, so that a test can follow them as a user would."""

import re

import pytest

from distheat.core.errors import UserError

_SETTING = re.compile(r"(?<=')data\.[\w.]+=[^']+(?=')|data\.[\w.]+=(?:\[LOW,HIGH\]|[^\s,;]*[^\s,;.])")


def refusal(read, cause):
    """The message with which `read()` is refused. It must name the `cause`."""
    with pytest.raises(UserError) as caught:
        read()
    assert cause in str(caught.value)
    return str(caught.value)


def offered(message, setting):
    """The first override in the message that begins with `setting`, as it would be typed."""
    found = [one for one in _SETTING.findall(message) if one.startswith(f"data.{setting}")]
    assert found, message
    return found[0]
