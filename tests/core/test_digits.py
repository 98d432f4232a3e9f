import math

import pytest

from distheat.core.digits import with_interval, written


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.3512, 0.1004, 0.602), "+0.35 (+0.10 to +0.60)"),
        ((25.99, 14.15, 37.84), "+26 (+14 to +38)"),
        ((0.008, 0.0021, 0.0139), "+0.0080 (+0.0021 to +0.0139)"),
        ((-0.001, -0.131, 0.129), "0.00 (-0.13 to +0.13)"),
        ((0.28, 0.0004, 0.5596), "+0.2800 (+0.0004 to +0.5596)"),
        ((0.28, -0.0004, 0.5604), "+0.28 (0.00 to +0.56)"),
        ((0.0, 0.0, -0.0), "0 (0 to 0)"),
        ((-0.00123, None, math.nan), "-0.0012"),
        ((17.0, 9.5, math.inf), "+17 (at least +10)"),
        ((math.nan, math.nan, math.nan), "undefined"),
    ],
)
def test_an_interval_decides_the_digits(numbers, text):
    assert with_interval(*numbers) == text


def test_zero_has_no_sign():
    assert [written(-0.001, form) for form in ("+.2f", ".1f", ",.0f", ".3f")] == [
        "0.00",
        "0.0",
        "0",
        "-0.001",
    ]
