"""An office that lives on trusted lists. They come from loopback or a folder, never from the EU."""

from preservation.archive.trust.list_status import refresh_problem
from preservation.library.inspection import Inspector
from preservation.library.operations import open_services
from tests.helpers.office import DAY
from tests.helpers.publisher import CA, TSA, Publisher, service
from tests.helpers.servers import serving

WITHDRAWAL = "NO_CERTIFICATE_CHAIN_FOUND_NO_POE"


def published(office, provider):
    """The office trusts nothing but these lists. XA has its CA and, directly, its TSA."""
    publisher = Publisher(office.sandbox)
    with serving(publisher.answer) as server:
        publisher.url, publisher.seen = server.url, server.seen
        publisher.publish_list_of_lists()
        publisher.publish("XA", service(CA, provider.ca), service(TSA, provider.tsa))
        publisher.publish("XB")
        office.configure(
            trust=[],
            eu_trusted_lists=True,
            trusted_lists_url=f"{server.url}/EU.xml",
            trusted_lists_signers=[office.write("signers.pem", publisher.commission.pem)],
        )
        yield publisher


def refresh(office, after=DAY):
    office.wait(after)
    with office.repository() as repository, open_services(repository, online=True) as services:
        job = services.trusted_list_job()
        problems = job.refresh()
        job.review()
        return problems


def problem(office):
    with office.repository() as repository, repository.database.read() as connection:
        return refresh_problem(connection)


def judged(office, pdf, at=None):
    path = office.write("inspected.pdf", pdf) if isinstance(pdf, bytes) else pdf
    with office.repository() as repository:
        return Inspector.of(repository, at=at).inspect(path)


def kept(office, what):
    return sorted((office.folder / "store/trusted-lists" / what).glob("*"))
