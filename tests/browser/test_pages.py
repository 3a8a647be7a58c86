"""The dashboard in a real browser, against a real server and worker."""

import re
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.sync_api import expect

from benchmarks import dashboard as benchmark
from tests.support.waiting import until

MARKUP = "<img src=x onerror=\"document.title='taken'\"><script>document.title='taken'</script>"


@pytest.fixture(scope="module")
def server(shared_system):
    limits = {"scarce": {"max_concurrent": 1, "per_minute": 0.5, "burst": 4}}
    server = shared_system.server(settings={"routing": {"queue_limits": limits}})
    shared_system.worker(server, app="pages:app")
    return server


@pytest.fixture
def visit(page, server):
    return lambda path: page.goto(f"{server.url}/#/{path}")


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def status(page):
    return page.locator("h1 .badge")


def card(page, title):
    return page.locator(".card", has=page.get_by_role("heading", name=title, exact=True))


def test_a_task_is_seen_to_finish_without_a_reload(page, visit, server, shared_system):
    visit(f"tasks/{server.submit('report', 'live')}")
    expect(card(page, "Progress")).to_contain_text("25%a quarter")
    expect(status(page)).to_have_text("running")
    page.evaluate("window.notReloaded = true")
    shared_system.open_gate("live")
    expect(status(page)).to_have_text("completed")
    expect(card(page, "Result").locator("pre")).to_have_text("1")
    expect(page.locator(".timeline b")).to_have_text(
        ["Submitted", "Attempt 1 started", "Completed"]
    )
    assert page.evaluate("window.notReloaded")

    page.get_by_role("link", name="Overview").click()
    expect(page.locator(".tile.completed b")).to_have_text(str(server.counts()["completed"]))
    expect(card(page, "Throughput").locator("path.line")).to_have_count(2)


def test_a_dead_letter_is_replayed_in_two_clicks(page, visit, server, shared_system):
    task_id = server.submit("needs_gate", "mended", max_attempts=1)
    visit("")
    page.get_by_role("link", name="Dead letters").click()
    row = page.get_by_role("row").filter(has_text=task_id)
    expect(row).to_contain_text("FileNotFoundError")
    expect(card(page, "By cause")).to_contain_text("Every attempt failed")
    (shared_system.folder / "mended").write_text("it works")
    row.get_by_role("button", name="Replay").click()
    expect(row).to_have_count(0)
    assert server.result(task_id) == "it works"
    page.get_by_role("link", name="Replay log").click()
    expect(row).to_contain_text("dashboard")


@pytest.mark.parametrize("where", ["task", "list"])
def test_a_parent_is_replayed_with_its_failed_children(page, visit, server, shared_system, where):
    parent = server.submit("awaits_child", f"mended-{where}", 0, max_attempts=1)
    server.finished(parent)
    (shared_system.folder / f"mended-{where}").write_text("it works")
    if where == "task":
        visit(f"tasks/{parent}")
        page.get_by_role("button", name="Replay with failed children").click()
    else:
        visit("tasks?status=failed&name=awaits_child")
        page.get_by_role("button", name="Replay all that match").click()
        page.get_by_label("Replay their failed children too").check()
        page.get_by_role("button", name="Replay tasks").click()
    expect(page.get_by_text("Replayed 2 tasks.")).to_be_visible()
    assert server.result(parent) == "it works"


def test_markup_stays_text_on_every_page(page, visit, server):
    task_id = server.submit("shout", MARKUP, tenant=MARKUP, metadata={MARKUP: MARKUP})
    server.finished(task_id)
    for path in (
        f"tasks/{task_id}",
        "tasks?name=shout",
        "dead-letters",
        "workers",
        "submit?name=shout",
    ):
        visit(path)
        expect(page.locator("main")).to_contain_text("<img src=x onerror=")
        page.reload()
        expect(page.locator("main")).to_contain_text("<img src=x onerror=")
        expect(page.locator("main img, main script")).to_have_count(0)
        assert "taken" not in page.title()
    visit(f"tasks?tenant={MARKUP}")
    expect(page.get_by_label("Tenant")).to_have_value(MARKUP)
    expect(page.locator("tbody tr")).to_have_count(1)
    visit("tasks/<img src=x>")
    expect(page.locator("main")).to_contain_text("There is no task '<img src=x>'")


def test_the_form_follows_the_signature_and_keeps_large_integers(page, visit, server):
    visit("submit")
    page.get_by_label("Handler").select_option("order")
    expect(page.locator("[name='arguments.limit']")).to_have_attribute(
        "placeholder", f"default: {2**70 + 1}"
    )
    page.locator("[name='arguments.number']").fill("1.5")
    page.locator("[name='arguments.note']").fill('two\n"lines"')
    page.locator("[name='arguments.size']").select_option(label="m")
    page.locator("[name='arguments.gift']").select_option("true")
    page.locator("[name='arguments.to']").fill('{"city": "Oslo"}')
    click(page, "Submit")
    expect(page.get_by_role("alert")).to_contain_text("number: expected a whole number")
    page.locator("[name='arguments.number']:focus").fill(str(2**80 + 1))
    page.get_by_text("Options").click()
    page.locator("[name='options.tier']").fill("gold")
    click(page, "Submit")
    expect(page.get_by_role("alert")).to_contain_text("gold")
    page.locator("[name='options.tier']:focus").fill("")
    click(page, "Submit")

    expect(card(page, "Result")).to_contain_text(f'"next": {2**80 + 2}')
    first = server.task(page.url.rpartition("/")[2])
    assert first["kwargs"] == {
        "number": 2**80 + 1,
        "note": 'two\n"lines"',
        "size": "m",
        "gift": True,
        "to": {"city": "Oslo"},
    }
    page.get_by_role("link", name="Submit a copy").click()
    click(page, "Submit")
    expect(status(page)).to_be_visible()
    copy = server.task(page.url.rpartition("/")[2])
    assert copy["id"] != first["id"]
    assert copy["kwargs"] == first["kwargs"]


def test_values_are_shown_as_they_were_sent(page, visit, server):
    value = '{"9": 1.0, "1": [1e300, -0.0], "__proto__": {"result": "]},\\""}}'
    server.http.post("/tasks", content=f'{{"id": "exact", "name": "none", "args": [{value}]}}')
    visit("tasks/exact")
    shown = card(page, "Arguments").locator("pre").text_content()
    assert re.sub(r"\s", "", shown) == f"[{value.replace(' ', '')}]"
    visit(f"tasks/{server.submit('none', list(range(100_000)))}")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download all").click()
    assert download.value.path().read_text().endswith("99999]]")


def test_a_task_says_why_it_waits_and_offers_the_remedy(page, visit, server):
    first = server.submit("echo", queue="held", delay=3600)
    second = server.submit("add", 1, 2, depends_on=[first])
    visit("queues")
    click(page, "Pause queue held")
    expect(page.get_by_role("row").filter(has_text="held")).to_contain_text("paused")
    visit(f"tasks/{second}")
    expect(page.locator(".notice")).to_contain_text("Waiting for other tasks")
    page.locator(".node", has_text="echo").click()
    click(page, "Run now")
    expect(page.locator(".notice")).to_contain_text("Its queue is paused")
    click(page, "Resume queue held")
    expect(page.locator(".node span")).to_have_text(["completed", "completed"])


def test_filters_live_in_the_url_and_choose_what_is_cancelled(page, visit, server):
    tasks = [{"name": "echo", "args": [f"fruit {n}"], "delay": 3600} for n in range(60)]
    ids = server.submit_all([*tasks, {"name": "echo", "args": ["stone"], "delay": 3600}])
    visit("tasks?status=waiting")
    page.get_by_role("searchbox").wait_for()
    page.keyboard.type("/fruit\n")
    expect(page).to_have_url(re.compile(r"#/tasks\?status=waiting&q=fruit$"))
    page.reload()
    expect(page.locator("tbody tr")).to_have_count(50)
    page.get_by_role("link", name="Older").click()
    expect(page.locator("tbody tr")).to_have_count(10)

    page.get_by_label(f"Select {ids[0]}").check()
    click(page, "Cancel selected")
    click(page, "Cancel tasks")
    expect(page.locator("tbody tr")).to_have_count(9)
    click(page, "Cancel all that match")
    page.keyboard.press("Escape")
    click(page, "Cancel all that match")
    click(page, "Cancel tasks")
    expect(page.get_by_role("status")).to_contain_text("Cancelled 59 tasks.")
    assert server.task(ids[-1])["status"] == "waiting"


def test_a_search_goes_on_until_it_reaches_old_tasks(page, visit, server):
    server.submit("none", "a rare word")
    server.submit_all([{"name": "none"}] * 3500)
    visit("tasks")
    page.get_by_role("button", name="pause updates").click()
    page.get_by_role("searchbox").fill("rare word")
    click(page, "Search")
    expect(page.locator("tbody tr")).to_contain_text(["a rare word"])
    expect(page.locator("main")).to_contain_text("not kept live")
    server.submit("none", "another rare word")
    click(page, "Search")
    expect(page.locator("tbody tr")).to_have_count(2)


def test_typing_and_focus_survive_live_updates(page, visit, server):
    visit("tasks?name=nap")
    page.get_by_role("searchbox").press_sequentially("half typed")
    server.submit("nap")
    expect(page.locator("tbody .badge")).to_have_text("completed")
    expect(page.get_by_role("searchbox")).to_be_focused()
    expect(page.get_by_role("searchbox")).to_have_value("half typed")


def test_rows_hold_still_while_one_has_the_keyboard(page, visit, server):
    server.submit("rows", "first")
    visit("tasks?name=rows")
    page.get_by_label("Select all on this page").focus()
    page.keyboard.press("Tab")
    expect(page.locator(".tools")).to_contain_text("Held")
    server.submit("rows", "second")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.keyboard.press("Shift+Tab")
    expect(page.locator("tbody tr")).to_have_count(2)
    expect(page.locator(".tools")).to_contain_text("Live")


def test_limits_show_how_much_of_them_is_in_use(page, visit, server, shared_system):
    shared_system.started(server.submit("report", "scarce", queue="scarce"))
    server.submit("echo", queue="scarce")
    visit("queues")
    expect(card(page, "Queues")).to_contain_text("at its limit")
    expect(card(page, "Limits in use").locator("tbody tr")).to_contain_text(
        ["1 run at once100%0 runs", re.compile(r"0.5 starts a minute\d+%3 starts")]
    )
    shared_system.open_gate("scarce")


def test_the_benchmark_makes_the_requests_that_the_pages_make(page, visit, server):
    def parts(url):
        return urlsplit(url).path, frozenset(parse_qsl(urlsplit(url).query))

    server.finished(server.submit("give_up", id=benchmark.SAMPLE))
    visit("nowhere")
    page.get_by_role("button", name="pause updates").click()
    made = set()
    page.on("request", lambda request: made.add(request.url))
    for address, requests in (benchmark.LISTS | benchmark.DETAILS).items():
        visit(address)
        page.get_by_text("There is no such page").wait_for(state="detached")
        visit("nowhere")
        page.get_by_text("There is no such page").wait_for()
        seen = {parts(url) for url in made if "/static/" not in url and "cursor=" not in url}
        assert seen == set(map(parts, requests)), address
        made.clear()


def test_a_schedule_is_added_run_and_removed(page, visit, server):
    visit("schedules/new?name=echo")
    page.locator("[name='timing.name']").fill("nightly")
    page.locator("[name='timing.cron']").fill("0 3 1 1 *")
    page.locator("[name='arguments.value']").fill(str(2**64 + 1))
    click(page, "Add the schedule")
    click(page, "Run now")
    until(lambda: server.get("/search/tasks", q=str(2**64 + 1), status="completed")["items"])
    expect(page.locator("body")).not_to_have_class("busy")
    click(page, "Remove")
    click(page, "Remove schedule")
    expect(page.locator("main")).to_contain_text("No schedules")


def test_every_page_fits_a_phone_and_the_theme_is_kept(page, visit, server):
    task_id = server.submit("shout", "long" * 40, tenant="t" * 255)
    server.finished(task_id)
    page.set_viewport_size({"width": 360, "height": 740})
    for path, title in {
        "": "Overview",
        "tasks": "Tasks",
        f"tasks/{task_id}": "shout",
        "queues": "Queues",
        "workers": "Workers",
        "schedules/new": "Add a schedule",
        "dead-letters": "Dead letters",
        f"dead-letters/{task_id}": "Dead letter",
    }.items():
        visit(path)
        expect(page).to_have_title(re.compile(rf"{title}\b"))
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
    click(page, "Switch between light and dark")
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
