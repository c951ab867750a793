"""The MATLAB subset. Expected values are worked out by hand from the language's rules."""

import re

import numpy as np
import pytest

from ldfjax import InputError
from ldfjax.io import limits
from ldfjax.io.matlab import evaluate_file
from ldfjax.io.matpower.columns import CONSTANTS

A = "A = [1 2 3; 4 5 6]; "


def run(source):
    return evaluate_file(source, CONSTANTS)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("8 / 4 / 2", 1),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 64),
        ("2^-1^2", 0.25),
        ("2 * -3 + 1", -5),
        ("1 - -1", 2),
        ("~0 + 1", 2),
        ("1 < 2 == 1", 1),
        ("1 | 0 & 0", 1),
        ("true + true", 2),
        ("1e3 + 1.E-1 + .5 + 2.", 1002.6),
        ("2./[1 4]", [[2, 0.5]]),
        ("2.^[1 3]", [[2, 8]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", -1),
        ("[1-2]", -1),
        ("[1 - 2 +3]", [[-1, 3]]),
        ("[1 2 * 3 4]", [[1, 6, 4]]),
        ("[1 2 .* 3 .5]", [[1, 6, 0.5]]),
        ("[1 -2^2]", [[1, -4]]),
        ("[1 (2) (3 -4)]", [[1, 2, -1]]),
        ("[1 -Inf +pi]", [[1, -np.inf, np.pi]]),
        ("[1 ~0 1 ~= 1]", [[1, 1, 0]]),
        ("[1, 2,\n3 , 4;;\n\n]", [[1, 2], [3, 4]]),
        ("[1 2 ... why not\n % a comment\n -3]", [[1, 2, -3]]),
        ("[1 2;\n3 4 % a; 5\n% b\n% c\n-5 +6e0;7 8]", [[1, 2], [3, 4], [-5, 6], [7, 8]]),
        ("[1 2\n3 4-1\n5 - 1 6\n7 ...\n8\n]", [[1, 2], [3, 3], [4, 6], [7, 8]]),
        ("[1... \n2]", [[1, 2]]),
        ("[1 2 % it's [odd\n 3 4 # Octave\n]", [[1, 2], [3, 4]]),
        ("[[1; 2] [3; 4]; [] 5 6]", [[1, 3], [2, 4], [5, 6]]),
        ("[[1 2]' [3 4]']", [[1, 3], [2, 4]]),
        ("[1 2] * [3; 4]", 11),
        ("[1 2] + [10; 20]", [[11, 12], [21, 22]]),
        ("1:3 + 1", [[1, 2, 3, 4]]),
        ("[0 1:2 5]", [[0, 1, 2, 5]]),
        ("5:-2:1", [[5, 3, 1]]),
        ("0:0.1:0.3", [[0, 0.1, 0.2, 0.3]]),
        ("1:2 == 2", [[0, 1]]),
        ("A(2, end)", 6),
        ("A(end)", 6),
        ("A(2)", 4),
        ("A(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("A([1 2; 3 4])", [[1, 4], [2, 5]]),
        ("A(A > 2)", [[4], [5], [3], [6]]),
        ("A(:, [3 1])", [[3, 1], [6, 4]]),
        ("A(A(:, 1) == 4, end-1:end)", [[5, 6]]),
        ("A(end, A(1, end) - 1)", 5),
        ("A(1, min(end, 7))", 3),
        ("[A(1, end -1) A(2)]", [[2, 4]]),
        ("[size(A) size(A, 2) numel(A) length(A)]", [[2, 3, 3, 6, 3]]),
        ("[sum(A) sum(sum(A, 2))]", [[5, 7, 9, 21]]),
        ("[max(A); min(A, 2)]", [[4, 5, 6], [1, 2, 2], [2, 2, 2]]),
        ("find(A == 5)", 4),
        ("ismember(A(1, :), [3 1])", [[1, 0, 1]]),
        ("[zeros(2, 1) ones(size(A))]", [[0, 1, 1, 1], [0, 1, 1, 1]]),
        ("repmat([1 2], 2, 1)", [[1, 2], [1, 2]]),
        ("round([0.5 2.5 -0.5])", [[1, 3, -1]]),
        ("sin(acos(0.8)) * sqrt(abs(-4))", 1.2),
    ],
)
def test_an_expression_has_the_value_that_matlab_gives(expression, expected):
    actual = run(f"{A}x = {expression};")["x"].astype(float)
    np.testing.assert_allclose(actual, np.atleast_2d(expected).astype(float), 1e-14, strict=True)


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("A(:, 2) = 0", [[1, 0, 3], [4, 0, 6]]),
        ("A(:, 2) = [7 8]", [[1, 7, 3], [4, 8, 6]]),
        ("A(:, [1 2]) = A(:, [2 1])", [[2, 1, 3], [5, 4, 6]]),
        ("A([2 1], :) = A", [[4, 5, 6], [1, 2, 3]]),
        ("A(A > 4) = [50 60]", [[1, 2, 3], [4, 50, 60]]),
        ("A(A(:, 1) > 9, 2) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("A(end+1, :) = 7:9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("A(1, 5) = 9", [[1, 2, 3, 0, 9], [4, 5, 6, 0, 0]]),
        ("A(1, :) = []", [[4, 5, 6]]),
        ("A(:, [1 3]) = []", [[2], [5]]),
        ("A = []; A(end+1, :) = [1 2]; A(end+1) = 3", [[1, 2, 3]]),
        ("A = A > 2; A(1) = 0.5", [[0.5, 0, 1], [1, 1, 1]]),
        ("B = A; B(1) = 9; s.a = A; t = s; t.a(2) = 9; A = s.a", [[1, 2, 3], [4, 5, 6]]),
        ("[m, ~] = size(A); A = m", [[2]]),
        ("pi = 3; A = pi", [[3]]),
        ("A = 1; return\nA = 2", [[1]]),
        ("A = 1\n%{\nA = 2\n %{\n %}\nA = 3\n%}\n%{ only a line\nA = A + 10", [[11]]),
        ("clc, clear all; define_constants; A = [PD ANGMAX PF APF COST]", [[3, 13, 14, 21, 5]]),
        ("[a, b, c, d, e, f, g, h, i, j, k, A] = idx_brch", [[14]]),
    ],
)
def test_statements_change_a_matrix_as_in_matlab(statements, expected):
    np.testing.assert_array_equal(run(A + statements)["A"], expected)


def test_text_keeps_its_quotes_brackets_and_percent_signs():
    found = run("""x = {'it''s' "a ""b\"\"";  '50% [x]; ...', ''}; y = ['ab' 'c'];""")
    assert found == {"x": ("it's", 'a "b"', "50% [x]; ...", ""), "y": "abc"}


def test_a_function_returns_only_its_outputs_whatever_its_name():
    assert list(run("function [b, a] = 13-bus.v2(unused)\na = 1; b = 2; c = 3;\nend")) == ["b", "a"]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:2", "`for`.*A .mat file"),
        ("if 1, A = 2; end", "`if`"),
        ("A = eval('1')", "eval is not a variable"),
        ("system('ls')", "Cannot run `system"),
        ("my_script", "Cannot run `my_script`"),
        ("function y = sqrt(x)", "`function`"),
        ("A += 1", "'\\+' is not understood"),
        ("A = 2i", "'i' is not understood"),
        ("A = [1.2.3]", "'.3' is not understood"),
        ("A = [1 −2]", "minus sign"),
        ("A = [1\u00a0000]", "no-break space"),
        ("A = [1 0,8 0,3]", "0,8 could be one number or two"),
        ("A = [1 2\nB = 3", "never closed"),
        ("A = (1]", "closes no bracket"),
        ("A = 'text", "quote ' is never closed"),
        ("A = 1 +", "ends too early"),
        ("%{", "block comment is never closed"),
        ("A = A(3, 1)", "Subscript 3 is outside a 2×3"),
        ("A(0) = 1", "subscript is 0"),
        ("A(1.5) = 1", "subscript is 1.5"),
        ("A(:, 1:3) = A'", "3×2 value does not fit into 2×3"),
        ("A = A * A", "2×3 and 2×3 do not fit"),
        ("A = 1 / A", "Did you mean ./"),
        ("A = A^2", "Did you mean .\\^"),
        ("A = sqrt(-1)", "not a real number"),
        ("A = (-8)^0.5", "not a real number"),
        ("A = 'a' + 1", "has text"),
        ("A = max(A, [], 2)", "max with 3 arguments"),
        ("A.b = 1", "not a struct"),
        ("A(1, 1) = []", "whole rows or columns"),
        ("A = A(:, PD)", "define_constants"),
    ],
)
def test_what_is_outside_the_subset_is_refused_by_its_line(statement, cause):
    with pytest.raises(InputError, match=f"^line 4: .*{cause}"):
        run(f"{A}\n% a comment\n\n{statement}\nB = 1;")


def test_a_short_row_is_named_by_its_line_even_when_it_is_the_first():
    with pytest.raises(InputError, match="line 2: This row has 2 numbers, but others have 3"):
        run("x = [\n1 2\n1 2 3\n4 5 6]")


@pytest.mark.parametrize(
    "source",
    [
        "x = " + "(" * 10_000 + "1" + ")" * 10_000,
        "x = " + "[" * 10_000,
        "x = " + "-" * 10_000 + "1",
        "x = " + "1 || 1 & 1 < 1 + 1 * (" * 60 + "1" + ")" * 60,
        "x" + ".a" * 10_000 + " = 1",
        "x.a = 1;" + "x.a = x;" * 100,
        "x.a = 1;" + "x.a = x; x.b = x;" * 30,
        "x = zeros(1e5)",
        "x = zeros(1e300, 0)",
        "x = 1:1e12",
        "x = (1:1e5)' + (1:1e5)",
        "x = ones(3000); x = x * x",
        "x = repmat([], 1e9, 1e9)",
        "x = 1; x(1e6, 1e6) = 1",
        "x = 1; x = x(ones(1, 1e5), ones(1, 1e5))",
        "x = 1;" + "x = [x x];" * 40,
        "x = 'a';" + "x = [x x];" * 40,
        "x = ones(1000);" + "x = x + 1;" * 1000,
    ],
    ids=lambda source: re.sub(r"\W+", "_", source[:30]),
)
def test_a_short_file_cannot_claim_much_memory_time_or_stack(source):
    with pytest.raises(InputError, match="the limit of"):
        run(source)


def test_tokens_are_limited(monkeypatch):
    monkeypatch.setattr(limits, "TOKENS", 100)
    assert run("x = [" + "1 " * 1000 + "]")["x"].shape == (1, 1000)
    with pytest.raises(InputError, match="limit of 100 tokens"):
        run("x = 1" + " + 1" * 100)


def test_nesting_up_to_the_limit_and_long_chains_need_no_deep_stack():
    depth = limits.NESTING - 1
    assert run("v = 1; x = " + "v([" * (depth // 2) + "1" + "])" * (depth // 2))["x"] == 1
    assert run("x = " + "abs(" * depth + "2" + ")" * depth)["x"] == 2
    assert run("x = 0" + " + 1" * 5000 + "'" * 5000)["x"] == 5000


def test_setting_one_entry_does_not_copy_the_table():
    edits = "".join(f"x({row}, 3) = 1;" for row in range(1, 1001))  # 1000 copies pass the limit
    assert run("x = zeros(1e5, 13);" + edits)["x"].sum() == 1000
