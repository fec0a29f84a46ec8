"""Judges a file offline, with or without an archive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from preservation.archive.named_files import read_passwords
from preservation.archive.repository import Repository
from preservation.archive.trust.in_force import trust_in_force
from preservation.archive.trust.policies import (
    as_policy,
    default_policy,
    policy_in_force,
    policy_source,
)
from preservation.clock import Clock
from preservation.content import Content
from preservation.errors import UnreadableError
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules
from preservation.evidence.signatures.report import Report, report
from preservation.evidence.signatures.walk import judge
from preservation.files import AnyPath
from preservation.formats.registry import format_of, read_file
from preservation.pki.anchors import is_sandbox, read_anchors
from preservation.text import in_utc


@dataclass(frozen=True)
class Inspector:
    rules: Rules
    at: datetime
    passwords: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        repository: Repository | None,
        trust: Iterable[AnyPath] = (),
        at: datetime | None = None,
        policy: AnyPath | None = None,
        passwords_file: AnyPath | None = None,
    ) -> "Inspector":
        """What is given takes the place of the archive's own."""
        anchors = Trust(read_anchors(map(Path, trust)))
        rules, clock, passwords = Rules(anchors, default_policy()), Clock(), None
        if repository:
            settings, clock = repository.settings, repository.clock
            with repository.database.read() as connection:
                in_force = policy_in_force(connection)
            anchors = anchors if trust else trust_in_force(repository)
            rules = Rules(anchors, in_force, settings.strict_revocation)
            passwords = settings.passwords_file
        if policy:
            rules = Rules(anchors, as_policy(policy_source(Path(policy))), rules.strict)
        return cls(
            rules,
            in_utc(at) if at else clock.now(),
            read_passwords(Path(passwords_file) if passwords_file else passwords),
        )

    @property
    def trusts_no_one(self) -> bool:
        return not list(self.rules.trust) and self.rules.trust.listing is None

    @property
    def trusts_sandbox(self) -> bool:
        return any(map(is_sandbox, self.rules.trust))

    def inspect(self, file: AnyPath) -> Report:
        try:
            content = Content.of(Path(file))
        except OSError as error:
            raise UnreadableError(
                f"It cannot be read ({error.strerror}); check the path."
            ) from None
        format_of(content).require(content)
        evidence = read_file(content, self.passwords).evidence
        return report(judge(evidence, self.rules, self.at, offline=True))


def inspect(
    file: AnyPath,
    *,
    trust: Iterable[AnyPath] = (),
    at: datetime | None = None,
    policy: AnyPath | None = None,
    passwords_file: AnyPath | None = None,
) -> Report:
    """What the file proves by itself at that time. It contacts no one."""
    return Inspector.of(None, trust, at, policy, passwords_file).inspect(file)
