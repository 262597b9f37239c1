"""The web console, in Chromium. With SCREENSHOT set, it also writes the README's picture there."""

import json
import os
import shutil

import pytest
from harness import EPHEMERAL, RUNNING, TEMP, Restconf, eventually, routes
from selenium import webdriver

LIST = "/ietf-i2rs-rib:routing-instance/rib-list=main/route-list"
FLAGS = "headless no-sandbox disable-gpu disable-quic no-first-run no-proxy-server disable-background-networking disable-component-update disable-sync window-size=1280,800"


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in [*FLAGS.split(), "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def text(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(one => one.innerText).join('|')",
        selector,
    )


def shows(browser, selector, words):
    eventually(lambda: words in text(browser, selector))


def go(browser, path):
    jump = browser.find_element("id", "jump")
    jump.clear()
    jump.send_keys(f"{path}\n")


def test_a_preemption_and_a_reload_show_as_they_happen(make_agent, browser):
    agent = make_agent(clients=["steering:10", "ddos:20"], modules=()).start()
    steering, ddos = agent.restconf("steering"), agent.restconf("ddos")
    agent.admin.merge(RUNNING, routes([1, 2], {"ipv4-address": "192.0.2.1"})).expect()
    steering.merge(EPHEMERAL, routes([2, 3], {"ipv4-address": "192.0.2.2"})).expect()
    browser.get(agent.ok("console").strip())
    assert "#" not in browser.current_url
    for name in ("ietf-i2rs-rib:routing-instance", "rib-list", "rib-list=main", "route-list"):
        eventually(
            lambda name=name: browser.find_elements("css selector", f"#tree a[href$='/{name}']")
        )[0].click()
    shows(browser, "#tree", "steering (10)")
    assert "pre-empted" not in text(browser, "#timeline")
    ddos.merge(EPHEMERAL, routes([3])).expect()
    shows(browser, "#timeline", "ddos (20) pre-empted steering")
    shows(browser, "#tree .won", "discard")
    agent.ok("plugin", "reload", "rib")
    shows(browser, "#timeline li:first-child", "rib 0.1.0")
    assert (
        "fib-table 254" in text(browser, "#plugins")
        and "µs" in text(browser, "#plugins")
        and "steering" in text(browser, "#sessions")
    )
    if "SCREENSHOT" in os.environ:
        browser.save_screenshot(os.environ["SCREENSHOT"])
    assert steering.subscribe().until("preempted")["winner"] == "ddos"


def test_markup_stays_text_and_rights_apply(agent, browser):
    markup = "<script>document.title='x'</script><img src=x onerror=\"document.title='x'\">"
    agent.admin.shop(
        RUNNING, settings={"motto": markup, "code": "1234"}, step=["<b>/</b>"]
    ).expect()
    agent.restconf("peer").merge(EPHEMERAL, {TEMP: 60}).expect()
    agent.restconf("high").merge(EPHEMERAL, {TEMP: 61}).expect()
    browser.get(agent.ok("console", "--as", "low").strip())
    shows(browser, "#who", "low")
    go(browser, "workshop:workshop/step")
    shows(browser, "#tree", "step=<b>/</b>")
    go(browser, "workshop:workshop/settings")
    shows(browser, "#tree", markup)
    assert browser.title == "Overpane" and not browser.find_elements(
        "css selector", "main script, main img, main b"
    )
    assert "code" not in text(browser, "#tree") and "pre-empted" not in text(browser, "#timeline")
    agent.ok("client", "remove", "low")
    shows(browser, "#problem", "overpane console")


def test_a_large_list_is_sent_a_page_at_a_time(agent, browser):
    agent.admin.merge(EPHEMERAL, routes(range(100000))).expect()
    browser.get(agent.ok("console").strip())
    go(browser, LIST)
    shows(browser, "#tree tr:last-child", "route-list=49\t")
    browser.find_element("id", "next").click()
    shows(browser, "#tree tr:first-child", "route-list=50\t")
    browser.find_element("id", "previous").click()
    shows(browser, "#tree tr:first-child", "route-list=0\t")
    go(browser, f"{LIST}=99999/route-attributes")
    shows(browser, "#tree", "route-preference")
    requests = browser.execute_script(
        "return performance.getEntriesByType('resource').map(one => [one.decodedBodySize, one.duration])"
    )
    print(f"the slowest request took {max(time for _, time in requests):.0f} ms")
    assert max(size for size, _ in requests) < 100000


def test_it_takes_a_live_token_and_only_reads(agent):
    page, tokens = (
        Restconf(agent.endpoints["console"], None),
        [
            agent.admin.call("overpane-agent:open-console", {"lifetime": seconds}).value["token"]
            for seconds in (1, 900)
        ],
    )
    assert [
        page.send("GET", "/api/tree", Authorization=f"Bearer {token}").status
        for token in ("", tokens[1])
    ] == [401, 200]
    eventually(
        lambda: page.send("GET", "/api/tree", Authorization=f"Bearer {tokens[0]}").status == 401
    )
    page.send("PUT", "/api/tree", Authorization=f"Bearer {tokens[1]}").expect(405)
    agent.stop()
    assert tokens[1] not in agent.log() + json.dumps(agent.ok("trace", "--json"))
    assert (
        "only on loopback"
        in agent.command(
            "serve", agent.folder, "--restconf", "127.0.0.1:0", "--console", "0.0.0.0:0"
        ).stderr
    )
