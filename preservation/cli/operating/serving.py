"""`serve`, and the tokens that it asks for."""

from typing import Annotated, Literal

import typer

from preservation.cli import logs, output
from preservation.cli.common import AsJson, open_repository

app = typer.Typer()
token_app = typer.Typer(
    help="Make and revoke tokens for the dashboard and the API.", no_args_is_help=True
)
app.add_typer(token_app, name="token")


@app.command()
def serve(
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 takes any free port.")
    ] = 8000,
    host: Annotated[
        str, typer.Option(metavar="HOST", help="Beyond loopback, put a TLS proxy in front.")
    ] = "127.0.0.1",
) -> None:
    """Serve the pages, /api/v1/, /healthz and /metrics. Renewing is the job of `run`."""
    from preservation.web.server import run_server

    with open_repository() as repository:
        logs.configure()
        run_server(repository, host, port)


@token_app.command()
def create(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What the ledger calls its holder.")],
    role: Annotated[
        Literal["read", "deposit", "admin"], typer.Option(help="What its holder may do.")
    ] = "read",
) -> None:
    """Print a new token. It cannot be shown again."""
    from preservation.archive.api_tokens import Role, create_token

    with open_repository() as repository:
        print(create_token(repository, name, Role(role)))


@token_app.command("list")
def list_tokens(as_json: AsJson = False) -> None:
    """List the tokens' names and roles."""
    from preservation.archive import api_tokens

    with open_repository() as repository, repository.database.read() as connection:
        tokens = api_tokens.list_tokens(connection)
    shown = ["name", "role", "created_at", "revoked_at"]
    output.records(api_tokens.TokenInfo, tokens, shown, as_json, as_csv=False)


@token_app.command()
def revoke(name: Annotated[str, typer.Argument(metavar="NAME", help="From `token list`.")]) -> None:
    """Make a token useless at once."""
    from preservation.archive.api_tokens import revoke_token

    with open_repository() as repository:
        revoke_token(repository, name)
    output.say(f"Revoked {name}.")
