import math

import pytest
from helpers import between
from hypothesis import given

import epicontrol as ec


def values(expression, **parameters):
    """The expression as a parameter, computed in numbers, and as a rate of states, computed in symbols."""
    numeric = ec.Problem(horizon=1, parameters={**parameters, "z": expression}, states={"y": 0}, derivatives={"y": 0})
    symbolic = ec.Problem(horizon=1, states={**parameters, "y": 0}, derivatives={"y": expression})
    return numeric.parameter_values["z"], ec.simulate(symbolic).states["y"].iloc[-1]


@pytest.mark.parametrize(
    ("expression", "truth"),
    [
        *(
            (f"{name}(a)", lambda a, b, name=name: getattr(math, name)(a))
            for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")
        ),
        ("abs(a - b)", lambda a, b: abs(a - b)),
        ("min(a, b, 1) + 2 * max(a, b)", lambda a, b: min(a, b, 1) + 2 * max(a, b)),
        ("-a^2 + a**-b", lambda a, b: -(a**2) + a**-b),
        ("a^b^2 / b / 2 - a - b", lambda a, b: a ** (b**2) / b / 2 - a - b),
        ("pi * a if 0.5 < a <= b else b", lambda a, b: math.pi * a if 0.5 < a <= b else b),
        ("1 if (a < 0.5 or b > 1) and (a + b) > 1 else 2", lambda a, b: 1 if (a < 0.5 or b > 1) and a + b > 1 else 2),
        ("a² − 2×10⁻¹·b ÷ ½", lambda a, b: a**2 - 0.4 * b),
    ],
)
@given(a=between(0.1, 1.4), b=between(0.1, 1.4))
def test_numbers_and_symbols_agree_with_python(expression, truth, a, b):
    assert values(expression, a=a, b=b) == pytest.approx((truth(a, b),) * 2, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(
    "name", ["lambda", "S", "I", "E", "N", "e", "beta", "gamma", "β", "pi", "in", "max", "self", "_x"]
)
def test_any_identifier_is_a_name(name):
    assert values(f"2 * {name}", **{name: 3}) == pytest.approx((6, 6))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("a.real", "expected an operator"),
        ("2 a", r"write products with \*"),
        ("(a", "expected '\\)'"),
        ("", "found the end"),
        ("lg(a)", "log"),
        ("exp(a, a)", "one argument"),
        ("a if a else 1", "a comparison"),
        ("9^9^9^9", "finite"),
        ("1 / (a - 1)", "division by zero"),
        ("sqrt(-a)", "outside its domain"),
        ("(" * 500 + "1" + ")" * 500, "levels of nesting"),
        ("-" * 500 + "1", "levels of nesting"),
        ("1+" * 20_000 + "1", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refused_expressions(expression, message):
    with pytest.raises(ec.ProblemError, match=f"parameters.z: .*{message}"):
        values(expression, a=1)


def test_a_long_sum_is_not_deep():
    assert values("+".join(["a"] * 3000), a=1) == pytest.approx((3000, 3000))
