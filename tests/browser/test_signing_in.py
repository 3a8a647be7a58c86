"""The dashboard of a server that has tokens, and no tasks or workers yet."""

import pytest
from playwright.sync_api import expect

READER, ADMIN = "reader-token-0123456789", "admin-token-0123456789"


@pytest.fixture(scope="module")
def server(shared_system):
    tokens = [{"token": READER, "role": "read"}, {"token": ADMIN, "role": "admin", "name": "ops"}]
    return shared_system.server(settings={"auth": {"tokens": tokens}}, token=ADMIN)


def sign_in(page, token):
    page.locator("#token:focus").fill(token)
    page.keyboard.press("Enter")


def test_empty_pages_say_what_to_do_next(page, server):
    page.goto(server.url)
    sign_in(page, READER)
    for name, advice in {
        "Overview": "synthorg worker start",
        "Tasks": "synthorg task submit",
        "Queues": "No queues yet",
        "Workers": "@app.agent",
        "Schedules": "app.schedule(",
        "Dead letters": "ready to replay",
        "Submit": "No handlers yet",
    }.items():
        page.get_by_role("link", name=name, exact=True).click()
        expect(page.locator("main")).to_contain_text(advice)


def test_a_token_signs_in_with_its_role_and_is_never_ambient(page, server):
    task_id = server.submit("later")
    page.goto(f"{server.url}/#/tasks/{task_id}")
    sign_in(page, "wröng")
    expect(page.get_by_role("alert")).to_contain_text("not one of this server's")
    sign_in(page, READER)
    expect(page.locator(".notice")).to_contain_text("Waiting for its handler")
    expect(page.get_by_role("button", name="Cancel")).to_be_disabled()

    page.get_by_role("button", name="Sign out").click()
    page.reload()
    sign_in(page, ADMIN)
    expect(page.locator(".who")).to_contain_text("ops")
    page.reload()
    # What a form on another site could send: all that the browser adds by itself.
    forged = f"fetch('/api/v1/tasks/{task_id}/cancel', {{method: 'POST', credentials: 'include'}})"
    assert page.evaluate(f"{forged}.then((response) => response.status)") == 401
    assert page.context.cookies() == []
    assert page.evaluate("localStorage.length") == 0

    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Cancel task").click()
    expect(page.locator("h1 .badge")).to_have_text("cancelled")
    page.get_by_role("button", name="Delete").click()
    page.get_by_role("button", name="Delete task").click()
    expect(page.locator("main")).to_contain_text("No tasks yet")


def test_the_page_says_when_the_server_is_away_and_recovers(page, server):
    page.goto(f"{server.url}/#/tasks")
    page.get_by_label("Stay signed in").check()
    page.get_by_label("Token").focus()
    sign_in(page, ADMIN)
    expect(page.locator("h1")).to_have_text("Tasks")
    assert server.stop() == 0
    expect(page.locator(".notice")).to_contain_text("The server does not answer")
    server.start()
    expect(page.locator(".notice")).to_have_count(0)
    other_tab = page.context.new_page()
    other_tab.goto(server.url)
    expect(other_tab.locator("h1")).to_have_text("Overview")
