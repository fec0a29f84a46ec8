"""Our canonical XML is our own code, so libxml2's judges it on generated documents."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from preservation.basics.errors import UnreadableError
from preservation.formats.xades import tree
from preservation.formats.xades.canonical import EXCLUSIVE, INCLUSIVE, Method, Selection, canonical
from preservation.formats.xades.tree import parse

ATTRIBUTE = "a{}=''"
CHARACTERS = ["a", " ", "é", ">", "'", "&amp;", "&lt;", "&quot;", "&#9;", "&#10;", "&#13;", "\n"]
text = st.lists(st.sampled_from(CHARACTERS), max_size=4).map("".join)
aside = st.sampled_from(["<!-- note -->", "<?target?>", "<?target some data?>"])
declarations = st.dictionaries(
    st.sampled_from(["xmlns", "xmlns:p", "xmlns:q"]), st.sampled_from(["urn:b", "urn:a"])
) | st.just({"xmlns": ""})
attributes = st.dictionaries(st.sampled_from(["z", "a", "p:m", "q:k", "xml:lang"]), text)


@st.composite
def elements(draw, content):
    name = draw(st.sampled_from(["e", "p:e", "q:e"]))
    pairs = draw(declarations) | draw(attributes)
    written = "".join(f' {key}="{value}"' for key, value in pairs.items())
    return f"<{name}{written}>{''.join(draw(st.lists(content, max_size=3)))}</{name}>"


bodies = elements(st.recursive(text | aside | st.just("<![CDATA[<&>]]>"), elements, max_leaves=8))


@settings(max_examples=200)
@given(aside, bodies, aside, st.booleans(), st.booleans())
def test_it_is_what_libxml2_writes(before, body, after, exclusive, comments):
    root = parse(f'{before}<r xmlns:p="urn:p" xmlns:q="urn:q">{body}</r>{after}'.encode())
    method = Method(EXCLUSIVE if exclusive else INCLUSIVE, comments)
    options = {"method": "c14n", "exclusive": exclusive, "with_comments": comments}
    whole = Selection(root, is_document=True)
    assert canonical(whole, method) == etree.tostring(root.getroottree(), **options)
    # lxml loses what a subtree inherits, which only the inclusive method needs.
    for element in root.iterdescendants("*") if exclusive else ():
        alone = etree.fromstring(etree.tostring(element, with_tail=False))
        assert canonical(element, method) == etree.tostring(alone, **options)


def listed(pattern, count):
    return " ".join(pattern.format(number) for number in range(count))


def test_an_element_and_a_namespace_are_bounded():
    parse(f"<r xmlns='{'u' * 1000}'><e {listed(ATTRIBUTE, 1000)}/></r>".encode())
    with pytest.raises(UnreadableError, match="over 1000 attributes"):
        parse(f"<r><e {listed(ATTRIBUTE, 1001)}/></r>".encode())
    with pytest.raises(UnreadableError, match="over 1000 characters"):
        parse(f"<r><e xmlns='{'u' * 1001}'/></r>".encode())


@pytest.mark.parametrize(
    ("declared", "name", "prefixes"),
    [
        pytest.param(f"xmlns:p='{'u' * 1000}'", "p:e", "", id="written at each element"),
        pytest.param(listed("xmlns:p{}='u'", 500), "e", "", id="in scope"),
        pytest.param("", "e", listed("p{}", 500), id="in the prefix list"),
    ],
)
def test_namespaces_count_as_work_while_it_is_done(monkeypatch, declared, name, prefixes):
    monkeypatch.setattr(tree, "MAX_WORK", 100_000)
    document, spent = tree.Tree(f"<r {declared}>{f'<{name}/>' * 2000}</r>".encode()), []

    def spend(work):
        spent.append(work)
        document.spend(work)

    with pytest.raises(UnreadableError, match="more work to check than the limit"):
        canonical(document.root, Method(EXCLUSIVE, prefixes=tuple(prefixes.split())), spend)
    assert sum(spent) < 102_000
