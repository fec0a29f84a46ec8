"""Builds, in each process, the parts that do one pass's work. Each is given only what it needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from threading import Event

from preservation.archive.documents.dependencies import DependencyWriter
from preservation.archive.named_files import passwords_of
from preservation.archive.repository import Repository
from preservation.pki.http.client import Web
from preservation.pki.http.hosts import HostRule
from preservation.worker.evidence_records.building import TreeStamper
from preservation.worker.evidence_records.job import TreeJob, TreeProblems
from preservation.worker.evidence_records.proofs import Proofs
from preservation.worker.intake.inbox import InboxIntake
from preservation.worker.intake.sources.job import SourceIntake
from preservation.worker.intake.step import Intake
from preservation.worker.integrity.fixity import FixityCheck
from preservation.worker.integrity.replication import Replication
from preservation.worker.integrity.sealing import LedgerSealer
from preservation.worker.renewal.preview import Preview
from preservation.worker.renewal.step import Renewal
from preservation.worker.timestamping import Timestamper
from preservation.worker.trust.list_job import TrustedListJob
from preservation.worker.trust.watch import CertificateWatch
from preservation.worker.validation import Validator


@dataclass(frozen=True)
class CurrentPass:
    """It is the same in every process."""

    started: datetime
    online: bool
    redirects: dict[str, str] = field(default_factory=dict)  # to a practice archive's own services


class Services:
    def __init__(self, repository: Repository, this_pass: CurrentPass, stop: Event) -> None:
        self.repository = repository
        self.this_pass = this_pass
        self.stop = stop
        self.settings = repository.settings
        self.clock = repository.clock
        self.passwords = passwords_of(repository.config)
        self.web = self._web()
        self.validator = Validator(repository, self.web if this_pass.online else None)
        self.timestamper = Timestamper(repository, self.validator, self.web, stop)
        self._dependencies = DependencyWriter(repository.database)

    def intake(self) -> Intake:
        return Intake(self.repository, self.passwords, self.validator, self._dependencies)

    def inbox_intake(self) -> InboxIntake:
        return InboxIntake(self.repository.database, self.intake())

    def source_intake(self) -> SourceIntake:
        return SourceIntake(self.repository, self.intake())

    def renewal(self) -> Renewal:
        parts = self.validator, self.timestamper, self._dependencies
        return Renewal(self.repository, self.passwords, *parts, self.this_pass.started)

    def fixity_check(self) -> FixityCheck:
        return FixityCheck(self.repository, self.passwords, self.this_pass.started)

    def replication(self) -> Replication:
        return Replication(self.repository)

    def ledger_sealer(self) -> LedgerSealer:
        return LedgerSealer(self.repository, self.validator, self.timestamper)

    def tree_job(self, on_tree: Callable[[], None], problems: TreeProblems) -> TreeJob:
        stamper = TreeStamper(self.repository, self.timestamper, on_tree)
        return TreeJob(self.repository, self.validator, stamper, problems)

    def proofs(self) -> Proofs:
        return Proofs(self.repository, self.passwords, Validator(self.repository, None))

    def preview(self) -> Preview:
        return Preview(self.repository, self.passwords, self.validator, self.this_pass.started)

    def certificate_watch(self) -> CertificateWatch:
        return CertificateWatch(self.repository, self.validator, self.this_pass.started, self.stop)

    def trusted_list_job(self) -> TrustedListJob:
        trust, started = self.validator.rules.trust, self.this_pass.started
        return TrustedListJob(self.repository, self.web, trust, started, self.stop)

    def close(self) -> None:
        self.web.close()

    def _web(self) -> Web:
        settings, redirects = self.settings, self.this_pass.redirects
        replacements = {old: new.get_secret_value() for old, new in settings.replace_urls.items()}
        proxy = settings.proxy.get_secret_value() if settings.proxy is not None else None
        hosts = HostRule(settings.allow_hosts)
        return Web(hosts, replacements | redirects, "" if redirects else proxy)
