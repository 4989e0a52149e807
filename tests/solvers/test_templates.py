"""A template writes the numbers that its author means, and leaves the program's own text alone."""

import json
import pathlib
import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.solvers.templates import Template

X = {
    "load": 75.0,
    "h": 2.0,
    "n": 4.0,
    "t": 1.234567890123456e-05,
    "P": np.array([1.0, 2.0]),
    "Q": np.array([10.0, 20.0]),
    "M": np.array([[1.0, 2.0], [3.0, 4.0]]),
}


def read(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := pathlib.Path(folder, "deck")).write_text(text)
        return Template.read(path)


def rendered(text, **values):
    return read(text).render(X | values).decode()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("{{ 2 * load | field(8) }}", "    150."),
        ("{{ -2 * load | field(8) }}", "   -150."),
        ("{{ 1 + 2 * load|field(8) }}", "    151."),
        ("{{ 2 * load | replace('.', ',') }}", "150,0"),
        ("{{ -h**2 | field(4) }}", " -4."),
        ("{{ h - load | abs | field(4) }}", " 73."),
        ("{{ load / P | length | field(5) }}", " 37.5"),
        ("{{ 'F' + 2 * load | field(5) }}", "F 150."),
        ("{% set text = 2 * load | field(5) %}{{ text }}", " 150."),
        ("a {{-load}} {{-(load + 1)}}", "a -75.0 -76.0"),
        ("{{ -h**2 }} {{ h**3**2 }} {{ h**-1**2 }} {{ (-2)**h }}", "-4.0 512.0 0.5 4.0"),
        ("{{ 2 * P }} {{ P + Q }} {{ -P / Q }}", "[2.0, 4.0] [11.0, 22.0] [-0.1, -0.1]"),
        ("{{ 2 * P | join(' ') }}", "2.0 4.0"),
        ("{{ 2 * P | map('field', 4) | join }}", "  2.  4."),
        ("{% for p in 2 * P[:1] + M[1] %}{{ p }} {% endfor %}", "5.0 6.0 "),
        ("{{ M[1, 0] }} {{ (P * Q) | sum }} {{ P | int }}", "3.0 50.0 [1, 2]"),
        (
            "{{ t }} {{ [t] | join }} {{ '' ~ t }} {{ [t] }}",
            "{0} {0} {0} [{0}]".format("1.234567890123456e-5"),
        ),
    ],
)
def test_an_expression_means_what_it_means_in_python(text, meant):
    assert rendered(text) == meant


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("{{ (2 * load) | field(8) }}{{ 2 * (h | field(3)) }}", "    150. 2. 2."),
        ("{{ load | field(4) + h | field(4) }} {{ '%.1f' % load }} {{ '-' * 3 }}", " 75.  2. 75.0 ---"),
        ("{{ '%d' % n | int }} {{ '-' * n | int }} {{ '%.1f' % -h | abs }}", "4 ---- 2.0"),
        ("{% set name = 'F' %}{{ name + load | field(4) }}", "F 75."),
        ("{{ (-h)**2 }} {{ (h**3)**2 }} {{ -(h**2) }}", "4.0 64.0 -4.0"),
        ("{{ 2 * n | int }} {{ n | int + 1 }} {{ load / P | length }} {{ load - P | max }}", "8 5 37.5 73.0"),
        ("{{ (P | list) + [3] }} {{ P | tojson }} {{ (h, 1) }}", "[1.0, 2.0, 3] [1.0, 2.0] (2.0, 1)"),
        ("{% if P and (h > 1) %}{{ P | first }}{% endif %}{% for a in () %}{% endfor %}", "1.0"),
        ("{% for i, (a, b) in [(1, P)] %}{{ i + b }}{% endfor %}", "3.0"),
        ("a {{- load -}} b{# {{ laod }}\n isn't used #}{#short#}", "a75.0b"),
        ("{% raw %}{{-a}} {# b #}{% endraw %}{{ '{{' }}{{ {'a': h}['a'] }}", "{{-a}} {# b #}{{2.0"),
        ("{%for i in range(2)%}{%- set k = i % 2 -%} {{ k }}{%endfor%}", "01"),
        ("{% macro card(a) %}{{ a | field(3) }}{% endmacro %}{{ card(h) }}", " 2."),
        ("{% set s = namespace(z=0) %}{% for p in P %}{% set s.z = s.z + p %}{% endfor %}{{ s.z }}", "3.0"),
        ("{% set z = 0 %}{% for p in P %}{% set z = p %}{% set z = z * 2 %}{{ z }} {% endfor %}", "2.0 4.0 "),
    ],
)
def test_the_usual_jinja_keeps_its_meaning(text, meant):
    assert rendered(text) == meant


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("{{ h - load | abs }}", r"Write \(a \+ b\) \| abs, or a \+ \(b \| abs\)"),
        ("{{ load / 7 | round(2) }}", r"Write \(a \+ b\) \| round"),
        ("{% if n + 1 is even %}{% endif %}", r"Write \(a \+ b\) is even"),
        ("{{ load | field(8) * 2 }}", "Put it last"),
        ("{{-load-}}", "may or may not be a sign"),
        ("{{ h^2 }}", r"a\*\*b"),
        ("{{ 2 load }}", "raw"),
        ("{% fro p in P %}", "unknown tag 'fro'"),
        ("{% set z = 0 %}{% for p in P %}{% set z = z + p %}{{ z }}{% endfor %}", "namespace"),
    ],
)
def test_an_unclear_template_is_refused_when_it_is_read(text, cure):
    with pytest.raises(ValueError, match=f"Line 2 of the template .*{cure}"):
        read("\n" + text)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("{{ load / 2 | int }}", r"Write \(a \+ b\) \| int"),
        ("{{ [0] + P }}", "to join"),
        ("{{ P > Q }}", "Compare its elements"),
        ("{{ P * (P == 1) }}", "Compare its elements"),
        ("{{ P | field(8) }}", "For a vector"),
        ("{{ (-load)**0.5 }}", "negative number"),
    ],
)
def test_unclear_values_are_refused_before_the_program_runs(text, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        rendered(text)


def test_a_minus_that_removes_white_space_is_pointed_out():
    with pytest.warns(UserWarning, match="Line 1 .* not taken as a sign"):
        assert rendered("a {{- load }}") == "a75.0"


EXPRESSIONS = st.recursive(
    st.sampled_from(["h", "load", "2", "0.5", "P", "Q[1]", "h**2", "2**h", "P**-h**0.5"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "//", "%"]), inner)
        | st.builds("-{}".format, inner)
        | st.builds("({})".format, inner)
        | st.builds("({})**2".format, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_arithmetic_agrees_with_python_and_numpy(expression):
    try:
        with np.errstate(all="raise"):
            meant = eval(expression, dict(X))
    except ArithmeticError:
        with pytest.raises(ArithmeticError):
            rendered(f"{{{{{expression}}}}}")
        return
    np.testing.assert_allclose(json.loads(rendered(f"{{{{{expression}}}}}")), meant, rtol=1e-13)
    if not np.ndim(meant):
        assert float(rendered(f"{{{{ {expression} | field(24) }}}}")) == pytest.approx(meant, rel=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "set m {{1 2} {3 4}}\nset n {{a b} {c d}}",
        "set m {{1 -2}} {{}} {{@ 2} {3 @}} {@}",
        "double m[2][2] = {{ 1, @ }, { 3, 4 }};",
        "n=${#a[@]}\nload=@\necho ${#} ${#b}",
        "proc f {} {# a comment\n  puts @\n}\nputs {#}",
        "puts [format {%d %5.2f%%} 1 @]",
    ],
)
def test_the_programs_own_braces_stand_as_they_are(text):
    def filled(value):
        return text.replace("@", value).replace(f"[{value}]", "[@]")

    assert rendered(filled("{{ load }}")) == filled("75.0")


def test_an_input_may_have_the_name_of_one_of_jinjas_functions():
    text = "{% for i in range(2) %}{{ i * range }} {% endfor %}{{ dict }}"
    assert read(text).placeholders == ("dict", "range")
    assert rendered(text, range=3.0, dict=1.0) == "0.0 3.0 1.0"


@given(st.floats(allow_nan=False, allow_infinity=False))
@example(-1.2345678901234567e-105)
@example(-1.7976931348623157e308)
@example(0.00012345678901234567)
def test_a_number_has_at_most_20_characters_and_at_least_13_digits(value):
    text = rendered("{{ a }}", a=value)
    assert len(text) <= 20 and abs(json.loads(text) - value) <= 5e-13 * abs(value)
    assert text == repr(value) or len(repr(value)) > 20


SPRING = """*NODE, NSET=ALL
1, 0, 0, 0
2, 1, 0, 0
*ELEMENT, TYPE=SPRINGA, ELSET=SPRING
1, 1, 2
*SPRING, ELSET=SPRING

1.0
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, {{ t }}
*NODE PRINT, NSET=ALL
U
*END STEP
"""


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed.")
@pytest.mark.parametrize("force", [1.234567890123456e-05, -1.2345678901234567e-12])
def test_calculix_reads_a_default_number(tmp_path, force):
    def displacement(directory):
        return float((directory / "spring.dat").read_text().split()[-3])

    (deck := tmp_path / "spring.inp").write_text(SPRING)
    assert ruq.Command(["ccx", "spring"], deck, displacement)({"t": force}) == pytest.approx(force, 1e-6, 0)
