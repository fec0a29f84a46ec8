"""Holds XML against the schemas in the corpus, with their imports taken from the same folder."""

from functools import cache

from lxml import etree

ETSI, PREMIS = "TS119102-2-v141.xsd", "premis.xsd"
_RENAMED = {"ts_119612v020201_201601xsd.xsd": "ts_119612v020401_xsd.xsd"}


class _InFolder(etree.Resolver):
    def __init__(self, folder):
        self.folder = folder

    def resolve(self, url, _id, context):
        name = url.rpartition("/")[2]
        return self.resolve_filename(str(self.folder / _RENAMED.get(name, name)), context)


@cache
def _schema(folder, name):
    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(_InFolder(folder))
    return etree.XMLSchema(etree.parse(str(folder / name), parser))


def valid(corpus, name, xml):
    """Returns its root. libxml2 does not follow references to ids, so that is done here."""
    root = etree.fromstring(xml)
    _schema(corpus / "schemas", name).assertValid(root)
    assert set(root.xpath("//@VOReference")) <= set(root.xpath("//@id"))
    return root
