"""Headless Chromium, and what must hold for every page."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import sync_playwright

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 720}
SCREENSHOTS = os.environ.get("SCREENSHOTS")  # a folder, for whoever wants to look

_OPTIONS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_GREEN_THINGS = """() => [...document.querySelectorAll("main *")].filter((element) => {
    const style = getComputedStyle(element);
    return [style.color, style.backgroundColor, style.fill, style.borderLeftColor].some((colour) => {
        const [red, green, blue] = (colour.match(/\\d+/g) ?? []).map(Number);
        return green > red + 8 && green > blue + 8;
    });
}).length"""


@contextmanager
def chromium_page():
    """A page, with everything that it asked for and every complaint of the browser."""
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_OPTIONS
        )
        page = chromium.new_page(viewport=DESKTOP)
        page.asked, page.complaints = [], []

        def note(message):
            if message.type == "error" and "status of 401" not in message.text:
                page.complaints.append(message.text)

        page.on("request", lambda request: page.asked.append(request.url))
        page.on("console", note)
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        yield page
        chromium.close()


def sign_in(page, url, secret):
    page.goto(url)
    page.get_by_label("Access token").fill(secret)
    press(page, "Sign in")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name).first.click()


def looks_green(page):
    return page.evaluate(_GREEN_THINGS) > 0


def assert_usable(page, name):
    """axe-core finds nothing, no markup shows, and on a phone nothing lies off the screen."""
    page.wait_for_load_state()
    found = Axe().run(page).response["violations"]
    assert [(each["id"], each["nodes"][0]["html"]) for each in found] == [], name
    text = page.inner_text("main")
    assert "`" not in text and "<code>" not in text, name
    for device, size in (("phone", PHONE), ("desktop", DESKTOP)):
        page.set_viewport_size(size)
        if SCREENSHOTS:
            page.screenshot(path=Path(SCREENSHOTS, f"{name}-{device}.png"), full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
