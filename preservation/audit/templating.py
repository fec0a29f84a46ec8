"""What the web pages and the reports share. Each package has its own `templates` folder."""

import base64
import hashlib
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup


def environment_of(package: str, stylesheet: str, security_policy: str) -> Environment:
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = "{:,}".format
    environment.globals.update(stylesheet=stylesheet, security_policy=security_policy)
    return environment


def asset(package: str, name: str) -> Markup:
    return Markup(files(package).joinpath("templates", name).read_text("utf-8"))


def hash_source(inline: str) -> str:
    """What allows this style or script in a Content-Security-Policy."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"
