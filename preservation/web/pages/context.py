"""What every page is given: who is asking, and for a change their checked form."""

import secrets
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.datastructures import FormData, UploadFile

from preservation.archive.api_tokens import Role
from preservation.archive.repository import Repository
from preservation.basics.errors import UsageError
from preservation.web import rendering
from preservation.web.access.sessions import Notice, Session, refuse_other_sites, sessions_of
from preservation.web.access.users import Bearer, User, holder_of, repository_of
from preservation.web.bodies import FORM_LIMIT, read_form


class SignInNeededError(Exception):
    pass


@dataclass(frozen=True)
class PageContext:
    repository: Repository  # it writes the user's name in the ledger
    user: User
    session: Session | None  # None for a script with a bearer token, which may only read
    form: FormData = field(default_factory=FormData)

    def text(self, name: str) -> str:
        value = self.form.get(name)
        return value.strip() if isinstance(value, str) else ""

    def file(self, most: int) -> UploadFile:
        file = self.form.get("file")
        if not isinstance(file, UploadFile) or (file.size or 0) > most:
            raise UsageError(f"Choose one file of at most {most >> 20} MB.")
        return file

    def require(self, role: Role) -> None:
        if not self.user.may(role):
            raise HTTPException(
                403, f"This needs the role {role}, and yours is {self.user.role}; ask the operator."
            )

    def page(self, template: str, status_code: int = 200, **values: Any) -> HTMLResponse:
        values |= {"user": self.user, "csrf_token": self.session.csrf_token if self.session else ""}
        if self.session:
            values["notices"], self.session.notices = self.session.notices, []
        return rendering.page(self.repository, template, status_code, **values)

    def redirect(self, path: str, *notices: Notice) -> RedirectResponse:
        """So that reloading the next page does not repeat a change."""
        self.tell(*notices)
        return RedirectResponse(path, 303)

    def tell(self, *notices: Notice) -> None:
        if self.session:
            self.session.notices += notices


def _reading(request: Request, bearer: Bearer) -> PageContext:
    if bearer:
        holder = holder_of(request, bearer.credentials)
        session, user = None, holder and replace(holder, role=Role.READ)
    else:
        session = sessions_of(request).find(request)
        user = session.user if session else None
    if user is None:
        raise SignInNeededError
    request.state.page = PageContext(repository_of(request).acting_for(user.actor), user, session)
    context: PageContext = request.state.page  # the page that tells of an error needs it too
    return context


Reading = Annotated[PageContext, Depends(_reading)]


def changing(role: Role, *, takes_files: bool = False) -> Callable[..., Any]:
    """The body is read only after the session and the role have been checked."""

    async def check(request: Request, context: Reading) -> AsyncIterator[PageContext]:
        refuse_other_sites(request)
        if context.session is None:
            raise HTTPException(403, "Sign in to use the forms; a script uses the API.")
        context.require(role)
        most = None if takes_files else FORM_LIMIT
        sent = replace(context, form=await read_form(request, most))
        try:
            token = sent.text("csrf_token").encode()
            if not secrets.compare_digest(token, context.session.csrf_token.encode()):
                raise HTTPException(
                    403, "That form is out of date, so nothing was changed. Open it again."
                )
            context.session.has_changed_something = True
            yield sent
        finally:
            await sent.form.close()

    return check


ReaderForm = Annotated[PageContext, Depends(changing(Role.READ))]
DepositorForm = Annotated[PageContext, Depends(changing(Role.DEPOSIT))]
AdminForm = Annotated[PageContext, Depends(changing(Role.ADMIN))]
ReaderUpload = Annotated[PageContext, Depends(changing(Role.READ, takes_files=True))]
DepositorUpload = Annotated[PageContext, Depends(changing(Role.DEPOSIT, takes_files=True))]
