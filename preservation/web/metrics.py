"""The archive's state in Prometheus's format, read from the database at each scrape."""

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from preservation.archive import tsa_accounts
from preservation.archive.ledger import history
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import conditions
from preservation.archive.status.summary import summary
from preservation.evidence.terms import ProblemKind


def metrics(repository: Repository) -> bytes:
    registry, now = CollectorRegistry(), repository.clock.now()

    def gauge(name: str, description: str, *labels: str) -> Gauge:
        return Gauge(f"preservation_{name}", description, labels, registry=registry)

    with repository.database.read() as connection:
        status = summary(connection, now)
        attention = conditions(connection, repository.settings, status)
        seal = history.last_seal(connection)
        tsas = [
            (tsa, tsa_accounts.tsa_state(connection, tsa.label)) for tsa in repository.settings.tsa
        ]

    documents = gauge("documents", "Documents by state.", "state")
    for state, count in status.states.items():
        documents.labels(state).set(count)
    gauge("warned_documents", "Documents with a warning.").set(status.warned)
    gauge("one_provider_documents", "Documents that rest on one provider alone.").set(
        status.one_provider
    )
    gauge("one_copy_documents", "Documents that no replica has in full.").set(status.one_copy)
    setbacks = gauge("setbacks", "Documents whose last attempt did not finish, by cause.", "cause")
    for problem_kind in ProblemKind:
        setbacks.labels(problem_kind).set(status.setbacks.get(problem_kind, 0))
    backlog = status.backlog
    for name, description, value in (
        ("documents", "Documents that the backlog still holds.", backlog and backlog.remaining),
        ("done_documents", "Those of it that are done.", backlog and backlog.done),
        ("documents_per_hour", "The present rate.", backlog and backlog.per_hour),
    ):
        gauge(f"backlog_{name}", description).set(value or 0)
    for name, description, moment in (
        ("last_pass", "When the last pass finished", status.last_pass),
        ("last_seal", "When the ledger was last sealed", seal and seal.sealed_at),
        ("next_deadline", "The nearest deadline", status.next_deadline),
        ("backlog_end", "When the backlog ends at its rate", backlog and backlog.finishes_at),
    ):
        gauge(f"{name}_timestamp_seconds", f"{description}; 0 if none.").set(
            moment.timestamp() if moment else 0
        )
    failures = gauge("tsa_failures", "Failed requests in a row.", "tsa")
    budgets = gauge("tsa_budget_left", "Tokens left in this period's budget.", "tsa")
    for tsa, tsa_state in tsas:
        failures.labels(tsa.label).set(tsa_state.failures if tsa_state else 0)
        if (left := tsa_accounts.budget_left(tsa, tsa_state, now)) is not None:
            budgets.labels(tsa.label).set(left)
    needs = gauge("attention", "What `status --check` reports: 1 warning, 2 critical.", "kind")
    for condition in reversed(attention):
        needs.labels(condition.kind).set(condition.severity)
    gauge("sandbox", "1 if this is a practice archive.").set(repository.config.is_sandbox)
    return generate_latest(registry)
