"""Which documents one provider's compromise would take, by their own tokens and their records'."""

from typing import Any

from sqlalchemy import Connection, SQLColumnExpression, func, select
from sqlalchemy.orm import aliased

from preservation.archive.database.schedule import Selection
from preservation.archive.database.tables import Dependency, DependencyKind, Document, Tree
from preservation.archive.database.trees import ChainState, leaves_of_documents

_IS_PROVIDER = Dependency.kind == DependencyKind.PROVIDER


def _has_stamp_of_another(basis: SQLColumnExpression[Any], provider: object) -> Selection:
    query = select(Dependency.key).where(Dependency.basis == basis, _IS_PROVIDER)
    return query.where(Dependency.key != provider).correlate_except(Dependency).exists()


def resting_on_one_provider() -> Selection:
    """All but those with a second proof. A proof may need any of its records, so all must have one."""
    own = select(func.count()).where(Dependency.basis == Document.basis, _IS_PROVIDER)
    leaves = leaves_of_documents()
    chains = select(Tree.number).join(leaves, leaves.c.tree == Tree.number).correlate(Document)
    chains = chains.where(leaves.c.document_id == Document.id, Tree.state == ChainState.SOUND)
    is_alone = Tree.provider.is_not(None) & ~_has_stamp_of_another(Document.basis, Tree.provider)
    has_no_pair = own.correlate(Document).scalar_subquery() < 2
    return has_no_pair & (~chains.exists() | chains.where(is_alone).exists())


def trees_exposed_to(connection: Connection, provider: str) -> set[int]:
    """Those with a document that has no time-stamp of any other provider.

    It goes by the documents' bases, so it reads no document in an archive that has none such.
    """
    any_row = aliased(Dependency)
    bases = select(any_row.basis).where(~_has_stamp_of_another(any_row.basis, provider))
    documents = select(Document.id).where(Document.basis.in_(bases))
    leaves = leaves_of_documents()
    query = select(leaves.c.tree).where(leaves.c.document_id.in_(documents)).distinct()
    return set(connection.scalars(query))
