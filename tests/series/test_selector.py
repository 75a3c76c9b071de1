import random

import pytest

from app.errors import OgiveError
from app.series.identity import describe, labels_of, series_key
from app.series.limits import Limits
from app.series.selector import key_filter, parse_selector

KEY = series_key("http.latency", {"route": "/pay", "host": "a1", "odd label": 'x"\n\\😀'}, Limits())


def matches(text, key=KEY):
    return key_filter([parse_selector(text, 4096)])(key)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("http.latency", True),
        ("http", False),
        (" http.latency { route = '/pay' , } ", True),
        ('{"http.latency",host=`a1`}', True),
        ('{__name__=~"http\\..*"}', True),
        (r'{host=~"a\d"}', True),
        ('{host=~"a"}', False),
        ('{host!~"a"}', True),
        ('http.latency{env!="dev"}', True),
        ('http.latency{env=""}', True),
        ('http.latency{host=""}', False),
        ('http.latency{host="a1",host="b"}', False),
        (r'{"odd label"="x\"\n\\\ud83d\ude00"}', True),
        ('{"odd label"=~".+"}', True),
    ],
)
def test_matching(text, expected):
    assert matches(text) is expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a name or a matcher"),
        ("{}", "a name or a matcher"),
        ("a{b=c}", "a value in quotes at character 5"),
        ('a{b="c"', "a comma or }"),
        ("a{b}", "=, !="),
        ('a{b="c"} d', "nothing after"),
        ('a b="c"', "matchers in braces"),
        ('a{b=~"("}', "no RE2 regular expression"),
        (r'a{b="\ud800"}', "valid Unicode"),
    ],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(OgiveError) as error:
        parse_selector(text, 4096)
    assert cause in error.value.message


def test_any_series_is_found_by_its_own_description():
    rng = random.Random(1)

    def text():
        return "".join(rng.choices("ab.{}\"'\\=,~! \n\0ÿ😀", k=rng.randint(1, 6)))

    for _ in range(500):
        name, labels = text(), {text(): text() for _ in range(rng.randint(0, 3))}
        key = series_key(name, labels, Limits())
        assert labels_of(key) == {"__name__": name} | labels
        assert matches(describe(key), key)


def test_fuzzed_selectors_parse_or_are_refused():
    rng, parsed = random.Random(2), 0
    pieces = [
        "a",
        "{",
        "}",
        "=",
        "=~",
        "!~",
        "!=",
        ",",
        '"',
        "'",
        "`",
        "\\",
        '"b"',
        '"(.*"',
        "\\u",
        "d800",
        " ",
        "\0",
    ]
    for _ in range(20_000):
        text = list(rng.choice(['a{b="c",d=~"e.*"}', '{"a",b!~`c`}', ""]))
        for _ in range(rng.randint(1, 4)):
            position = rng.randint(0, len(text))
            text[position : position + rng.randint(0, 2)] = rng.choice(pieces)
        try:
            parsed += matches("".join(text)) in (True, False)
        except OgiveError as error:
            assert error.message.isprintable()
    assert 1000 < parsed < 19_000
