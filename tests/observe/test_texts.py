import dataclasses
import itertools

import numpy
import pytest

from ptasync.observe.texts import LONGEST, number_of, text_of


class Raising:
    def __repr__(self):
        raise RuntimeError


@dataclasses.dataclass
class Account:
    user: object
    password: str


def test_awkward_tokens_get_a_short_text():
    loop = []
    loop += [loop] * 1000
    huge = [10**9999, "x" * 10**6, numpy.zeros((1000, 1000)), dict.fromkeys(range(10**4))]
    for token in [*huge, loop, Account(loop, ""), Raising(), "\ud800", itertools.count()]:
        assert 0 < len(text_of(token)) <= LONGEST
        text_of(token).encode()
    assert text_of([Raising(), (1,), {"a": 2.5}]) == "[<Raising>, (1,), {'a': 2.5}]"


@pytest.mark.parametrize(
    "token",
    [
        Account("me", "hunter2"),
        {"headers": {"Authorization": "Bearer hunter2"}},
        {"api_token": "hunter2"},
        "postgres://me:hunter2@db/x",
        "https://example.invalid/?sig=hunter2",
        b"Authorization: Bearer hunter2",
        ValueError("password=hunter2"),
    ],
)
def test_secrets_are_hidden(token):
    assert "hunter2" not in text_of(token)
    assert "(hidden)" in text_of(token)


def test_only_finite_numbers_are_plotted():
    tokens = [True, numpy.float32(2), float("nan"), 10**999, "1", 1j]
    assert list(map(number_of, tokens)) == [1, 2, None, None, None, None]
