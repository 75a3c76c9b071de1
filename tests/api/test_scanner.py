"""The compiled scanner may give up on any body, but what it reads must be what the general decoder reads."""

import random
from collections import Counter

from app.formats._scan import scan
from fuzz import scanner


def test_numbers_are_rounded_correctly():
    rng = random.Random(6)
    texts = [repr(rng.lognormvariate(0, 12)) for _ in range(30_000)]
    for _ in range(30_000):
        digits = str(rng.randrange(10 ** rng.randint(1, 22)))
        point = rng.randint(1, len(digits))
        texts.append(f"{rng.choice(('', '-'))}{digits[:point]}.{digits[point:] or 0}e{rng.randint(-25, 25)}")
    # Half way between two doubles, and the nearest numbers to either side.
    for _ in range(10_000):
        half = (2 * rng.randrange(2**52, 2**53) + 1) * 25
        texts += [f"{half + offset}e-2" for offset in (-1, 0, 1)]
    texts += [
        "0",
        "5e-324",
        "1.7976931348623157e308",
        "18446744073709551616",
        "9999999999999999999",
        "0." + "0" * 30 + "1",
    ]
    body = f'{{"name":"m","values":[{",".join(texts)}]}}'.encode()
    [(_, values, _, _)], _ = scan(body, {}, lambda name, labels: name, float)
    assert values.tolist() == [float(text) for text in texts]


def test_mutated_bodies_get_the_same_outcome_from_both():
    outcomes = sum(map(scanner.case, range(30)), Counter())
    assert min(outcomes["scanned"], outcomes["given up"]) > 3000
