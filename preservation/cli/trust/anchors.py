"""`trust`: whom the archive trusts, and for what."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from preservation.basics.errors import UsageError
from preservation.cli import output
from preservation.cli.common import AsJson, open_repository
from preservation.evidence.terms import TrustPurpose
from preservation.text import counted, day

if TYPE_CHECKING:
    from preservation.archive.trust.missing_anchors import MissingAnchor
    from preservation.archive.trust.own_anchors import AnchorInfo

app = typer.Typer()
trust_app = typer.Typer(
    help="Add, list or remove trust anchors, or find missing ones.", no_args_is_help=True
)
app.add_typer(trust_app, name="trust")


@trust_app.command()
def add(
    purposes: Annotated[
        list[TrustPurpose],
        typer.Option("--for", case_sensitive=False, help="What they may vouch for. May repeat."),
    ],
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Files or folders, as PEM, DER or PKCS#7."),
    ] = None,
    fingerprints: Annotated[
        list[str] | None,
        typer.Option(
            "--fingerprint",
            metavar="HEX",
            help="Take it from the documents. Check it with its owner first. May repeat.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Trust certificates for a purpose, and keep a copy in the store."""
    from preservation.archive.trust import missing_anchors, own_anchors

    if bool(files) == bool(fingerprints):
        raise UsageError("Give either a FILE, or a --fingerprint from `trust missing`.")
    with open_repository() as repository:
        if fingerprints:
            anchors = missing_anchors.trust(repository, fingerprints, purposes)
            for anchor in anchors:
                output.warn(f"Warning: {missing_anchors.warning(anchor)}")
        else:
            anchors = own_anchors.read_new_anchors(files or [], repository.config)
            own_anchors.add(repository, anchors, purposes)
        infos = own_anchors.describe(own_anchors.anchors_in_force(repository))
    added = {each.fingerprint for each in anchors}
    _print([each for each in infos if each.fingerprint in added], as_json)
    if not as_json:
        output.say("The next pass judges again whatever is not protected.")


@trust_app.command()
def missing(as_json: AsJson = False) -> None:
    """Show the certificates at the top of the documents' untrusted chains."""
    from preservation.archive.trust import missing_anchors

    with open_repository() as repository:
        found = missing_anchors.find(repository)
    if as_json:
        for each in found:
            output.emit(each.info)
        return
    if not found:
        output.say("No document has an untrusted chain.")
        return
    names = Counter(each.info.name for each in found)
    for each in found:
        _print_missing(each, shares_name=names[each.info.name] > 1)
    output.say(missing_anchors.CHECK_FIRST, "yellow")
    output.say("Then run `preservation trust add --fingerprint HEX --for PURPOSE`.")
    output.say("`preservation list --chain-top HEX` lists a certificate's documents.")


@trust_app.command()
def supply(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="As PEM, DER or PKCS#7.")],
) -> None:
    """Give the archive a certificate, CRL or OCSP response that it cannot fetch. None is trusted."""
    from preservation.archive.trust import supplying

    with open_repository() as repository:
        for file in files:
            taken = supplying.supply(repository, file.name, file.read_bytes())
            output.say(f"Took {counted(len(taken), 'item')} from {file}.")
    output.say("The next pass judges again whatever is not protected.")


@trust_app.command("list")
def list_anchors(
    history: Annotated[bool, typer.Option("--history", help="Every change, oldest first.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show your own anchors and their purposes. Those of the trusted lists are not among them."""
    from preservation.archive.trust import own_anchors

    with open_repository() as repository:
        if not history:
            _print(own_anchors.describe(own_anchors.anchors_in_force(repository)), as_json)
            return
        changes = list(own_anchors.changes(repository))
    if as_json:
        for change in changes:
            output.emit(change)
        return
    output.table(
        ["VERSION", "AT", "BY", "FINGERPRINT", "FOR", "NAME"],
        [(c.version, c.at, c.by, c.fingerprint[:16], _words(c.purposes), c.name) for c in changes],
    )


@trust_app.command()
def remove(
    anchors: Annotated[
        list[str],
        typer.Argument(metavar="ANCHOR...", help="The start of a fingerprint, a name, or a file."),
    ],
    purposes: Annotated[
        list[TrustPurpose] | None,
        typer.Option("--for", case_sensitive=False, help="Only for this purpose. May repeat."),
    ] = None,
) -> None:
    """Stop trusting anchors. Documents that rest on them are judged again."""
    from preservation.archive.trust import own_anchors

    with open_repository() as repository:
        removed = own_anchors.remove(repository, anchors, purposes or list(TrustPurpose))
    output.say(
        f"Removed {counted(len(removed), 'anchor')}{f' for {_words(purposes)}' if purposes else ''}. "
        "No document that rests on one counts as protected until a pass has judged it again."
    )


def _print(anchors: "list[AnchorInfo]", as_json: bool) -> None:
    if as_json:
        for anchor in anchors:
            output.emit(anchor)
    elif anchors:
        output.table(["FINGERPRINT", "FOR", "FROM", "SINCE", "NAME"], map(_row, anchors))
    else:
        output.say("There are no anchors of your own; add some with `preservation trust add`.")


def _print_missing(anchor: "MissingAnchor", *, shares_name: bool) -> None:
    info = anchor.info
    documents = f"{info.documents:,}"
    if anchor.needed_by < info.documents:
        documents += f"; trusting it would help {anchor.needed_by or 'none'} of them"
    listed = {True: "yes", False: "no", None: None}[info.on_trusted_list]
    output.say(info.name, "bold")
    output.facts(
        {
            "Fingerprint": info.fingerprint,
            "Take care": "another certificate here has the same name" if shares_name else None,
            "Root": None if anchor.is_root else "no; its issuer's certificate is missing",
            "Valid": f"{day(info.not_before)} to {day(info.not_after)}",
            "Untrusted for": _words(anchor.purposes),
            "Documents": documents,
            "Deadline": info.deadline,
            "On a trusted list": listed,
        },
        indent="  ",
    )
    output.say()


def _row(anchor: "AnchorInfo") -> tuple[object, ...]:
    source = "settings" if anchor.in_settings else "trust add"
    name = anchor.name or "(its certificate is lost)"
    return anchor.fingerprint[:16], _words(anchor.purposes), source, anchor.since, name


def _words(purposes: Collection[TrustPurpose]) -> str:
    return ", ".join(purposes) or "nothing"
