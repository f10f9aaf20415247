"""The status page, as headless Chromium shows it."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

from browser import Browser
from servers import HOST, Server, free_port, wait_until

VALUE = "x" * 1000


@pytest.fixture(scope="module")
def browser(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Browser]:
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as started:
        yield started


@contextmanager
def shown(browser: Browser, program: Path, *flags: str) -> Iterator[Server]:
    """A server whose page is open. The page may raise no error and ask no one else for anything."""
    address = f"{HOST}:{free_port()}"
    with Server(program, "--test-clock", "--http", address, *flags) as server:
        browser.open(f"http://{address}/")
        expect(browser, "#about", address)
        yield server
        assert browser.events("Runtime.exceptionThrown") == []
        entries = [event["entry"] for event in browser.events("Log.entryAdded")]
        assert [entry for entry in entries if entry["source"] != "network"] == []
        asked = {event["request"]["url"] for event in browser.events("Network.requestWillBeSent")}
        assert asked - {"data:,"} == {f"http://{address}/", f"http://{address}/stats.json"}
        assert not re.search("NaN|undefined|Infinity|secret|xxx", browser.text("body"))


def expect(browser: Browser, selector: str, pattern: str) -> None:
    with suppress(AssertionError):
        wait_until(lambda: re.search(pattern, browser.text(selector)), pattern)
        return
    pytest.fail(f"{selector} shows {browser.text(selector)!r}, not {pattern!r}")


def store(server: Server, count: int, ttl: int = 0, prefix: str = "secret") -> None:
    server.ask(
        "".join(f"set {prefix}{n} 0 {ttl} 1000 noreply\r\n{VALUE}\r\n" for n in range(count))
    )


def read(server: Server, count: int) -> None:
    for first in range(0, count, 1000):
        server.ask("".join(f"mg secret{n}\r\n" for n in range(first, min(first + 1000, count))))


def test_the_verdict_claims_no_more_than_was_seen(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "64") as server:
        expect(browser, "#verdict", "^The cache is empty$")
        expect(browser, "#curve", "Too few recent reads")

        store(server, 10_000)
        expect(browser, "#verdict", r"^Nothing was evicted in the \d+ \w+ watched so far$")
        expect(browser, "#advice", "too little traffic")

        server.ask("debugtime 600\r\n")
        read(server, 10_000)
        expect(browser, "#verdict", r"the 1\d minutes watched so far; it has needed 1\d MiB of 64$")

        server.ask("debugtime 3000\r\n")
        read(server, 10_000)
        enough = server.stats("sizing")["no_eviction_megabytes"]
        verdict = f"^Nothing was evicted in the last hour; {enough} MiB of 64 would do$"
        expect(browser, "#verdict", verdict)


def test_a_full_cache_shows_what_memory_would_buy(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8") as server:
        store(server, 16_000, ttl=2000)
        read(server, 16_000)
        expect(browser, "#verdict", r"evicted.*; about \d+ MiB would have held them all$")
        expect(browser, "#advice", "Twice the memory would raise the hit ratio")
        expect(browser, "#causes", r"Evicted (9\d|100)\.\d%")

        stats = server.stats()
        items, evictions = int(stats["curr_items"]), int(stats["evictions"])
        expect(browser, "#hits", r"4\d\.\d% over all 16K reads")
        expect(browser, "#departures", f"Expired 0 .* Evicted {evictions:,} ")
        expect(browser, "#forecast", rf"10 min to 1 h [\d.]+ MiB {items:,} items")
        expect(browser, "#classes", f"{items:,} items")
        expect(browser, "#policy", r"Guaranteed [\d.]+ MiB memcached would keep these")
        expect(browser, "#policy", r"With --guarantee 20, the hit ratio would .* The risk: \d")
        expect(browser, "#policy", f"a short while before: {int(stats['evicted_misses']):,} ")
        curve = browser.evaluate("document.querySelector('#curve svg').ariaLabel")
        assert re.findall(r"% at (\d+) MiB", str(curve)) == ["2", "4", "8", "16", "32"]

        store(server, 60_000)
        expect(browser, "#verdict", "even 32 MiB would not have held them all$")


def test_rates_and_load_time_are_live(browser: Browser, program: Path) -> None:
    with shown(browser, program) as server:
        expect(browser, "#requests .figure", "^0$")
        server.ask("get a\r\ndebugtime 1\r\nset a 0 0 1\r\nx\r\n" + "get a\r\n" * 99)
        expect(browser, "#hits .figure", r"^(99|100)\.0%$")
        expect(browser, "#requests .figure", "^[1-9]")
        expect(browser, "#saved .figure", r"^\d+ (seconds|minutes)$")
        server.ask("stats reset\r\n")
        expect(browser, "#hits", "No reads yet")
        assert not browser.text("#requests .figure").startswith("-")


def test_without_sizing_there_is_no_advice(browser: Browser, program: Path) -> None:
    with shown(browser, program, "--no-sizing", "-m", "4") as server:
        expect(browser, "#verdict", "^No evictions have been counted$")
        store(server, 8000)
        expect(browser, "#verdict", r"^[\d,]+ evictions so far$")
        for section in "#advice", "#curve", "#causes":
            expect(browser, section, "--no-sizing")


def test_refused_writes_are_not_called_enough_memory(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-M", "-m", "4") as server:
        store(server, 4200)
        expect(browser, "#verdict", r"^Lack of memory has refused [\d,]+ writes$")


def test_an_item_limit_is_not_taken_for_lack_of_memory(browser: Browser, program: Path) -> None:
    with shown(browser, program, "--max-items", "1000") as server:
        store(server, 8000)
        read(server, 8000)
        expect(browser, "#curve", "Predicted")
        expect(browser, "#verdict", "^Items [^;]*evicted[^;]*$")
        expect(browser, "#advice", "^--max-items allows 1,000 items")


def test_the_page_says_when_the_server_is_gone_and_recovers(
    browser: Browser, program: Path
) -> None:
    with shown(browser, program) as server:
        server.kill()
        expect(browser, "#verdict", "^The server is not answering$")
        expect(browser, "#advice", "The figures below are from")
        with Server(program, "--http", str(browser.evaluate("location.host"))):
            expect(browser, "#verdict", "^The cache is empty$")


def test_the_page_fits_a_phone_in_light_and_dark(browser: Browser, program: Path) -> None:
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **phone)
    with shown(browser, program, "-m", "8") as server:
        store(server, 16_000, ttl=2000)
        read(server, 16_000)
        expect(browser, "#curve", "Predicted")
        boxes = "[...document.querySelectorAll('html, section')]"
        too_wide = f"{boxes}.filter((box) => box.scrollWidth > box.clientWidth)"
        assert browser.evaluate(f"{too_wide}.map((box) => box.id)") == []

        backgrounds = set()
        for scheme in "light", "dark":
            preference = {"name": "prefers-color-scheme", "value": scheme}
            browser.call("Emulation.setEmulatedMedia", features=[preference])
            backgrounds.add(browser.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2


def test_keys_are_shown_only_when_asked_for_and_stay_text(browser: Browser, program: Path) -> None:
    keys = ["<img/src=x/onerror=alert(1)>:a", '"},\\"</script><b>:b', "long" * 60 + ":c"]
    requests = "".join(f"set {key} 0 0 1\r\nx\r\nget {key}\r\n" for key in keys)
    with shown(browser, program) as server:
        server.ask(requests)
        expect(browser, "#memory", "3 items")
        assert "onerror" not in str(browser.evaluate("document.body.innerHTML"))
    with shown(browser, program, "--page-keys") as server:
        server.ask(requests)
        for key in keys:
            expect(browser, "#hotkeys", re.escape(key))
            expect(browser, "#keyspace", re.escape(key[:-1]))
        assert browser.evaluate("document.querySelectorAll('main :is(img, b, script)').length") == 0
        with urlopen(f"{browser.evaluate('location.href')}metrics") as response:
            assert b"onerror" not in response.read()


def test_prefixes_are_shown_from_below_the_one_that_all_keys_share(
    browser: Browser, program: Path
) -> None:
    def prefixes() -> object:
        return browser.evaluate(
            "[...document.querySelectorAll('#keyspace th')].map((cell) => cell.textContent)"
        )

    with shown(browser, program, "--page-keys") as server:
        for prefix, count in (":1:user:", 300), (":1:page:", 200), (":1:plain", 100), ("lock:", 1):
            store(server, count, prefix=prefix)
        expected = [":1:user:", ":1:page:", ":1:(none)", "lock:"]
        wait_until(lambda: prefixes() == expected, "Django's prefixes are shown")

        # Neither bare ids nor a prefix for each id say more than the prefix above them.
        for key in "session:{}", "user:{}:name":
            sets = (f"set {key.format(n)} 0 0 1 noreply\r\nx\r\n" for n in range(5000))
            server.ask("flush_all\r\n" + "".join(sets))
            expect(browser, "#keyspace", rf"^Memory by prefix {key.split(':')[0]}: .* 5,000 items")


def test_flash_shows_its_hits_and_its_limit(
    browser: Browser, program: Path, tmp_path: Path
) -> None:
    with shown(browser, program, "-m", "8", "--flash", f"{tmp_path}/flash:8m") as server:
        expect(browser, "#flash", "Nothing has been evicted lately")
        store(server, 30_000)
        expect(browser, "#flash", "is the limit.*written a day")
        server.ask("".join(f"mg secret{n} v\r\n" for n in range(0, 30_000, 300)))
        expect(browser, "#flash", r"Hits on flash\s*[1-9]")
