"""The page, in a real browser, and what guards it."""

import base64

import pytest
from playwright.sync_api import expect, sync_playwright

from monitor.service.health import Health
from monitor.service.metrics import Metrics
from monitor.settings.load import load_settings
from monitor.web.server import Server
from tests.monitor.test_lookups import RATES, U_TURN
from tests.support import RULE, ringwatch, scan, tool, triangle, write_lines

MARKUP = "</script><img src=x onerror=alert(1)>{script}"
PAYMENTS = triangle("big-", amount="1234567.50", asset="EUR") + triangle(MARKUP, 100, amount="5")


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=quiet)
        page, trouble = browser.new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: trouble.append(message.text))
        page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1", "file:")) or trouble.append(sent.url))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
    assert trouble == []


def explore(page, address):
    page.goto(address)
    expect(page.locator("#cases li")).to_have_count(2)
    expect(page.locator("svg.ring")).to_contain_text("1,234,567.50")
    expect(page.locator("svg.ring")).to_contain_text("1970-01-01 00:00:02")
    expect(page.locator(".reasons")).to_contain_text("first payment ever on 3 of 3 hops")
    page.locator("#cases a").nth(1).click()
    expect(page.locator("#case td").nth(2).locator("a")).to_have_attribute("title", MARKUP + "a")
    link = page.url
    page.goto("about:blank")
    page.goto(link)
    expect(page.locator("#case table")).to_contain_text("</script><img src=x")
    assert page.locator("img").count() == 0
    page.fill("#account", "big-b")
    page.press("#account", "Enter")
    expect(page.locator("#cases li")).to_have_count(1)
    expect(page.locator("svg.ring .node")).to_have_count(3)


def test_the_live_page_opens_filters_and_links_to_a_case(page, daemons):
    daemon = daemons(rules=[RULE, RULE | {"name": "pairs", "max_length": 2}], sweep={}).feed(PAYMENTS).start()
    daemon.until_alerts(2)
    daemon.stop()
    ringwatch("sweep", "--config", daemon.config)
    explore(page, f"http://127.0.0.1:{daemon.start().port}/")
    expect(page.locator("#health")).to_contain_text("Healthy")
    expect(page.locator("#sweep")).to_contain_text("Circuits by length")
    page.select_option("#rule", "pairs")
    expect(page.locator("#case")).to_have_text("No case matches.")
    page.goto("about:blank")


def test_the_report_of_a_scan_is_the_same_view_in_one_file(page, tmp_path):
    rule = "--rule", "temporal", "--window", "60s"
    ringwatch("scan", write_lines(tmp_path / "in.jsonl", PAYMENTS), *rule, "--report", tmp_path / "report.html")
    explore(page, (tmp_path / "report.html").as_uri())


def test_loopback_is_open_only_under_its_own_name_and_a_token_guards_all_but_metrics_and_probes(daemons):
    daemon = daemons().start()
    assert [daemon.get("/", {"Host": host})[0] for host in ("localhost:1", "[::1]:1", "[::1]", "other.example")] == [
        200,
        200,
        200,
        403,
    ]
    assert [
        daemon.get(f"/api/{path}")[0] for path in ("cases?limit=x", "cases/none", "cases?account=%27", "schema")
    ] == [400, 404, 200, 200]
    daemon.stop()
    daemon.start({"RINGWATCH_HTTP__TOKEN": "hush"})
    assert [daemon.get(path)[0] for path in ("/", "/api/cases", "/metrics", "/livez")] == [401, 401, 200, 200]
    offers = "Bearer hush", "Basic " + base64.b64encode(b"any:hush").decode(), "Bearer hus", "Basic !"
    assert [daemon.get("/api/status", {"Authorization": offer})[0] for offer in offers] == [200, 200, 401, 401]


def test_off_loopback_the_page_is_closed_without_a_token(daemons):
    from aiohttp.test_utils import make_mocked_request

    settings, metrics = load_settings(str(daemons(http={"listen": "0.0.0.0:1"}).config)), Metrics()
    request = make_mocked_request("GET", "/", {"Host": "localhost"})
    assert Server(settings, metrics, Health(metrics, 1))._refusal(request).status == 403


def test_the_report_shows_owners_and_values_and_finds_a_case_by_a_real_account(page, tmp_path):
    (tmp_path / "owners").write_text(f"account,owner\nann-1,{MARKUP}\nann-2,{MARKUP}\n")
    (tmp_path / "rates").write_text(RATES)
    options = "--owners", tmp_path / "owners", "--rates", tmp_path / "rates", "--report", tmp_path / "report.html"
    scan(tmp_path, U_TURN, *options)
    page.goto((tmp_path / "report.html").as_uri() + "#account=ann-2")
    expect(page.locator("#cases li")).to_contain_text("worth 1,005")
    expect(page.locator("#case td").nth(2)).to_contain_text("ann-1 of </script><img")
    expect(page.locator("#case td").nth(5)).to_have_text("1,100")
