"""Only a change to what the code does has every document judged again."""

import ast
import io
import tokenize

import pytest

from preservation.archive.documents.code_version import code_files, without_comments

pytestmark = pytest.mark.quick


def words(source, leaving_out=()):
    """Python's own tokens, but for comments and those that start at the given places."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    kept = (t for t in tokens if t.type != tokenize.COMMENT and t.start not in leaving_out)
    return [token.string for token in kept if token.string.strip()]


def docstring_places(source):
    statements = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Expr))
    strings = (node for node in statements if isinstance(getattr(node.value, "value", None), str))
    return {(node.lineno, node.col_offset) for node in strings}


def test_all_that_is_left_out_of_our_code_is_comments_and_docstrings():
    assert len(code_files()) > 50
    for file in code_files():
        source = file.read_text()
        assert words(without_comments(source)) == words(source, docstring_places(source)), file


@pytest.mark.parametrize(
    ("changed", "is_same"),
    [
        ('def f():\n    """New.\n\n    Longer.\n    """\n\n    return "#a"  # why\n', True),
        ('def f():\n    return "#b"\n', False),
        ('def f():\nreturn "#a"\n', False),
    ],
)
def test_a_comment_is_no_change(changed, is_same):
    before = 'def f():\n    """Old."""\n    return "#a"\n'
    assert (without_comments(changed) == without_comments(before)) == is_same
