import pytest

from tests.dashboard.shop import Shop
from tests.dashboard.view import View

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


# Not for the whole session: Playwright keeps an event loop running, which would break asyncio.run elsewhere.
@pytest.fixture(scope="package")
def browser(program):
    path = program("chromium")
    api = pytest.importorskip("playwright.sync_api")
    api.expect.set_options(timeout=30_000)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def window(browser):
    """window(**context options) is a new browser window. The test fails if its console is not clean."""
    views = []

    def new(**options):
        defaults = {"viewport": {"width": 1400, "height": 900}, "timezone_id": "UTC"}
        context = browser.new_context(permissions=["clipboard-read", "clipboard-write"], **defaults | options)
        views.append(View(context.new_page()))
        return views[-1]

    yield new
    complaints = [complaint for view in views for complaint in view.complaints()]
    for view in views:
        view.page.context.close()
    assert complaints == []


@pytest.fixture
def view(window):
    return window()


@pytest.fixture(scope="session")
def shop(server):
    return Shop(server)
