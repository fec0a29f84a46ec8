"""pyHanko as one would first use it, and tuned: python -m benchmarks.peers JOB FOLDER TSA ANCHORS"""

import asyncio
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import aiohttp
from pyhanko.keys import load_certs_from_pemder
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign import PdfTimeStamper
from pyhanko.sign.timestamps import HTTPTimeStamper
from pyhanko.sign.validation import add_validation_info, validate_pdf_signature
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator.fetchers.aiohttp_fetchers import AIOHttpFetcherBackend


def context(anchors, **options):
    roots = list(load_certs_from_pemder(sorted(anchors.iterdir())))
    return ValidationContext(roots, allow_fetching=True, revocation_mode="hard-fail", **options)


def stock(files, tsa, anchors):
    for file in files:
        with file.open("r+b") as pdf:
            stamper = PdfTimeStamper(HTTPTimeStamper(tsa))
            stamper.update_archival_timestamp_chain(PdfFileReader(pdf), context(anchors))


def tuned(files, tsa, anchors):
    with ProcessPoolExecutor(2) as processes:
        list(processes.map(_tuned_share, [files[::2], files[1::2]], [tsa] * 2, [anchors] * 2))


def _tuned_share(files, tsa, anchors):
    async def renew():
        async with aiohttp.ClientSession() as session:
            stamper = PdfTimeStamper(HTTPTimeStamper(tsa, session=session))
            fetchers = AIOHttpFetcherBackend(session).get_fetchers()
            for file in files:
                with file.open("r+b") as pdf:
                    await stamper.async_update_archival_timestamp_chain(
                        PdfFileReader(pdf), context(anchors, fetchers=fetchers)
                    )

    asyncio.run(renew())


def to_lta(files, tsa, anchors):
    for file in files:
        with file.open("r+b") as pdf:
            validation = context(anchors)
            for signature in PdfFileReader(pdf).embedded_signatures:
                assert validate_pdf_signature(signature, validation).bottom_line
                add_validation_info(signature, validation, in_place=True)
            PdfTimeStamper(HTTPTimeStamper(tsa)).timestamp_pdf(
                IncrementalPdfFileWriter(pdf), "sha512", validation, in_place=True
            )


if __name__ == "__main__":
    job, folder, url, roots = sys.argv[1:]
    pdfs = sorted(Path(folder).iterdir())
    started = time.perf_counter()
    {"stock": stock, "tuned": tuned, "to_lta": to_lta}[job](pdfs, url, Path(roots))
    print(len(pdfs) / (time.perf_counter() - started))
