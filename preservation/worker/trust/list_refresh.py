"""One refresh of the trusted lists: from the set in force, and what is published, to the next."""

import base64
from dataclasses import replace
from threading import Event

from preservation.archive.repository import Repository
from preservation.archive.trust import list_sets
from preservation.archive.trust.list_sets import LIST_OF_LISTS, ListSet, ListVersion
from preservation.archive.trust.own_anchors import refuse_sandbox
from preservation.basics.errors import UnreadableError, UsageError
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.trusted_lists.listing import write_index
from preservation.pki.anchors import read_anchors
from preservation.pki.http.client import ServiceError, Web
from preservation.pki.trusted_lists.services import services_in
from preservation.pki.trusted_lists.signed_list import Pointer, SignedList, shipped_signers, verify
from preservation.pki.trusted_lists.sources import (
    FolderSource,
    ListSource,
    WebSource,
    authenticate,
    next_signers,
)
from preservation.text import as_clause, instant
from preservation.x509.certificate import Certificate, fingerprint, read_certificate

_FAILURES = (ServiceError, UnreadableError, UsageError)


class Refresh:
    """Each list fails alone, and its last good version then stays in force."""

    def __init__(
        self, repository: Repository, web: Web, stop: Event, before: ListSet, next_number: int
    ) -> None:
        self._problems: list[str] = []
        self._failed: dict[str, list[str]] = {}  # the lists' names, by error message
        self._config = repository.config
        self._store = repository.store
        self._stop = stop
        self._before = before
        self._next_number = next_number
        self._known = before.retired | before.lists
        folder = repository.settings.trusted_lists_folder
        url = repository.settings.trusted_lists_url.get_secret_value()
        self._source: ListSource = FolderSource(folder) if folder else WebSource(web, url)

    @property
    def problems(self) -> list[str]:
        """One outage can hit thirty lists, and should take one sentence."""
        failures = [
            f"{list_sets.title(*names)} could not be refreshed: {message}"
            for message, names in self._failed.items()
        ]
        return [*self._problems, *failures, *self._source.problems]

    def run(self) -> bool:
        """False if it did not get as far as the last country."""
        try:
            draft, pointers = self._list_of_lists()
        except _FAILURES as error:
            remedy = "check where it comes from, and `trusted_lists_signers`"
            self._fail(LIST_OF_LISTS, error, remedy)
            return False
        lists = dict(draft.lists)
        for pointer in self._chosen(pointers):
            if self._stop.is_set():
                return False
            try:
                lists[pointer.country] = self._national(pointer)
            except _FAILURES as error:
                remedy = "check where it comes from, or leave it out of `trusted_lists_countries`"
                self._fail(pointer.country, error, remedy)
                if last_good := self._before.lists.get(pointer.country):
                    lists[pointer.country] = last_good
        if (lists, draft.first_signers) != (self._before.lists, self._before.first_signers):
            retired = {name: each for name, each in self._known.items() if name not in lists}
            since = instant(self._config.clock.now())
            list_sets.save_set(
                self._store, replace(draft, since=since, lists=lists, retired=retired)
            )
        return True

    def _list_of_lists(self) -> tuple[ListSet, list[Pointer]]:
        before, signers = self._before, self._first_signers()
        origin = Trust(signers).fingerprint
        # Other first signers are a fresh start, as when the EU names new ones in its Journal.
        if origin == before.first_signers:
            signers = [read_certificate(base64.b64decode(each)) for each in before.signers]
        known_up_to = before.lists[LIST_OF_LISTS].sequence if before.lists else 0
        *pivots, newest = authenticate(self._source, signers, known_up_to, self._config.clock.now())
        pointers, signers = newest.pointers(), next_signers(newest) or signers
        draft = ListSet(
            number=self._next_number,
            lists={LIST_OF_LISTS: self._admit(LIST_OF_LISTS, newest)},
            pivots=[list_sets.save_list(self._store, each.source) for each in pivots],
            first_signers=origin,
            signers=[base64.b64encode(each.der).decode() for each in signers],
        )
        return draft, pointers

    def _first_signers(self) -> list[Certificate]:
        paths = self._config.settings.trusted_lists_signers
        signers = read_anchors(paths) if paths else shipped_signers()
        refuse_sandbox(signers, self._config)
        return signers

    def _chosen(self, pointers: list[Pointer]) -> list[Pointer]:
        national = {each.country: each for each in pointers if not each.is_list_of_lists}
        wanted = {each.upper() for each in self._config.settings.trusted_lists_countries}
        for country in sorted(wanted - national.keys()):
            self._problems.append(
                f'The list of lists has no country "{country}"; in `trusted_lists_countries`, '
                f"choose from {', '.join(sorted(national))}."
            )
        return [each for country, each in national.items() if not wanted or country in wanted]

    def _national(self, pointer: Pointer) -> ListVersion:
        source, known = self._source.national(pointer), self._known.get(pointer.country)
        if known and known.sha256 == fingerprint(source):
            return known
        signed = verify(source, pointer.signers)
        if signed.heading.country != pointer.country:
            raise UnreadableError(f"It is the list of {signed.heading.country}")
        return self._admit(pointer.country, signed)

    def _admit(self, name: str, signed: SignedList) -> ListVersion:
        """An old list is still well signed, and would undo every withdrawal made since."""
        heading, known = signed.heading, self._known.get(name)
        offered = heading.sequence, instant(heading.issued)
        if known and offered < (known.sequence, known.issued):
            raise UnreadableError(
                f"Number {heading.sequence} was offered, which is older than number "
                f"{known.sequence} of {known.issued[:10]}"
            )
        index = None
        if name != LIST_OF_LISTS:
            index = list_sets.save_index(self._store, write_index(services_in(signed)))
        next_update = instant(heading.next_update) if heading.next_update else None
        return ListVersion(
            *offered, next_update, list_sets.save_list(self._store, signed.source), index
        )

    def _fail(self, name: str, error: Exception, remedy: str) -> None:
        outcome = (
            "The last good one stays in force" if name in self._before.lists else "None is in force"
        )
        message = f"{as_clause(str(error))}. {outcome}; {remedy}."
        self._failed.setdefault(message, []).append(name)
