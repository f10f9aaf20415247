"""The status page, as headless Chromium shows it."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path
from random import Random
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


def look_aside(server: Server, keys: list[str], ttl: int = 0) -> None:
    """Reads each key, and stores it if it misses."""
    for first in range(0, len(keys), 500):
        batch = keys[first : first + 500]
        replies = server.ask("".join(f"mg {key}\r\n" for key in batch)).split()
        missed = (key for key, reply in zip(batch, replies, strict=True) if reply == "EN")
        server.ask("".join(f"set {key} 0 {ttl} 1000 noreply\r\n{VALUE}\r\n" for key in missed))


def drawn(count: int, among: int) -> list[str]:
    return [f"secret{n}" for n in Random(1).choices(range(among), k=count)]


def expect_only(browser: Browser, verdict: str, advice: str) -> str:
    """The page names one cause and no other. Returns the first percentage in its words."""
    expect(browser, "#verdict", verdict)
    expect(browser, "#advice", advice)
    expect(browser, "#others", "^$")
    return str(re.findall(r"[\d.]+%", browser.text("header"))[0])


def test_too_little_memory_is_named(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8") as server:
        look_aside(server, drawn(100_000, among=20_000), ttl=2000)
        verdict = "^Too little memory: twice as much would raise the hit ratio from"
        today = expect_only(browser, verdict, r"^Raise -m from 8 to 16\. About 2\d MiB would")
        expect(browser, "#causes", "Most are for items that were evicted")
        curve = str(browser.evaluate("document.querySelector('#curve svg').ariaLabel"))
        assert re.findall(r"% at (\d+) MiB", curve) == ["2", "4", "8", "16", "32"]
        assert f"{today} at 8 MiB" in curve


@pytest.mark.parametrize(
    ("measure", "request_", "advice"),
    [
        ("reads", "mg {key} q\r\n", "copy it under several keys"),
        ("writes", "md {key} q\r\n", "Batch its writes"),
    ],
    ids=["reads", "writes"],
)
def test_a_hot_key_is_named_only_with_page_keys(
    browser: Browser, program: Path, measure: str, request_: str, advice: str
) -> None:
    def stage(server: Server, key: str) -> None:
        keys = [key if n % 5 else f"other{n}" for n in range(40_000)]
        for first in range(0, len(keys), 2000):
            server.ask("".join(request_.format(key=key) for key in keys[first : first + 2000]))

    with shown(browser, program) as server:
        stage(server, "secret")
        verdict = rf"^One key takes (79|80)\.\d% of the {measure}$"
        expect_only(browser, verdict, f"^ebbctl top or stats hotkeys names it.*{advice}")
        expect(browser, f"#hot-{measure}", r"Hottest key (79|80)\.\d%")
        expect(browser, "#hot-bytes", "No key stands out")
    with shown(browser, program, "--page-keys") as server:
        stage(server, "home`page`")
        expect_only(browser, f"^One key, home`page`, takes .* of the {measure}$", advice)
        expect(browser, f"#hot-{measure}", r"home`page` (79|80)\.\d%")


def test_a_key_that_takes_the_bandwidth_is_named(browser: Browser, program: Path) -> None:
    with shown(browser, program, "--page-keys") as server:
        look_aside(server, drawn(20_000, among=2000))
        server.ask(f"set report 0 0 500000\r\n{VALUE * 500}\r\n" + "get report\r\n" * 200)
        expect_only(browser, r"^One key, report, takes 9\d.\d% of the bytes$", "value smaller")
        expect(browser, "#hot-bytes", "report 9")


def test_short_ttls_are_named(browser: Browser, program: Path) -> None:
    with shown(browser, program) as server:
        for _ in range(8):
            look_aside(server, drawn(10_000, among=5000), ttl=5)
            server.ask("debugtime 6\r\n")
        verdict = r"^TTLs are too short: 8\d\.\d% of misses are for expired items$"
        share = expect_only(browser, verdict, "^Raise them")
        expect(browser, "#causes", f"Expired {share} .* Most are for items whose TTL had run out")


@pytest.mark.parametrize("is_crawl", [False, True], ids=["written blindly", "after a miss"])
def test_a_flood_of_unread_items_is_named(browser: Browser, program: Path, is_crawl: bool) -> None:
    def stage(server: Server) -> None:
        for batch in range(12):
            look_aside(server, [f"user:{n}" for n in range(1000)] * 2)
            if is_crawl:
                look_aside(server, [f"log:{batch}-{n}" for n in range(4000)])
            else:
                store(server, 4000, prefix=f"log:{batch}-")

    with shown(browser, program, "-m", "8") as server:
        stage(server)
        verdict = "^Items that no one reads are flooding the cache$"
        share = expect_only(browser, verdict, "Stop storing them.*stats keyspace")
        expect(browser, "#departures", f"{share} of the items evicted lately were never read")
    with shown(browser, program, "-m", "8", "--page-keys") as server:
        stage(server)
        expect_only(browser, "^Items under log: that no one reads", "Stop storing them")


def test_the_victims_of_a_flood_are_not_blamed_for_it(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8", "--page-keys") as server:
        store(server, 6000, prefix="session:")
        server.ask("debugtime 600\r\n")
        store(server, 2500, prefix="log:")
        expect_only(browser, "^Items under log: that no one reads", "Stop storing them")
        expect(browser, "#keyspace", "^Memory by prefix session: .* evicted")


def test_a_healthy_cache_raises_no_alarm(browser: Browser, program: Path) -> None:
    with shown(browser, program) as server:
        # A health check is all the traffic of an idle cache.
        server.ask("get ping\r\n" * 50)
        expect(browser, "#hot-reads", "Hottest key 100")
        expect(browser, "#verdict", "^The cache is empty$")
        # Most misses of any cache with TTLs and room to spare are for expired items.
        for _ in range(4):
            look_aside(server, drawn(40_000, among=1000), ttl=600)
            server.ask("debugtime 601\r\n")
        expect(browser, "#causes", "Most are for items whose TTL")
        expect(browser, "#verdict", "^Nothing was evicted")


def test_a_cache_that_has_just_filled_is_not_called_flooded(
    browser: Browser, program: Path
) -> None:
    with shown(browser, program, "-m", "8") as server:
        look_aside(server, [f"secret{n}" for n in range(10_000)])
        expect(browser, "#departures", "100.0% of the items evicted lately were never read")
        expect(browser, "#verdict", "evicted.*, at little cost in hits so far$")


def test_a_full_flash_file_is_not_taken_for_too_little_ram(
    browser: Browser, program: Path, tmp_path: Path
) -> None:
    with shown(browser, program, "-m", "8", "--flash", f"{tmp_path}/flash:8m") as server:
        keys = cycle(drawn(200_000, among=40_000))

        def is_named() -> bool:
            look_aside(server, list(islice(keys, 500)))
            return browser.text("#verdict") == "The flash file is full"

        wait_until(is_named, "the file is named")
        expect(browser, "#advice", "^Give --flash a larger size.$")
        expect(browser, "#flash", "The size of the file is the limit")


def test_a_second_cause_is_listed_under_the_first(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8") as server:
        keys = drawn(40_000, among=20_000)
        look_aside(server, [key for cold in keys for key in ("hot", "hot", cold)])
        expect(browser, "#verdict", "^One key takes")
        expect(browser, "#others", "^Too little memory.* Raise -m")


def test_the_cards_show_what_a_full_cache_holds(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8") as server:
        store(server, 16_000, ttl=2000)
        read(server, 16_000)
        expect(browser, "#causes", r"Evicted (9\d|100)\.\d%")
        stats = server.stats()
        items, evictions = int(stats["curr_items"]), int(stats["evictions"])
        expect(browser, "#hits", r"4\d\.\d% over all 16K reads")
        expect(browser, "#departures", f"Expired 0 .* Evicted {evictions:,} ")
        expect(browser, "#forecast", rf"10 min to 1 h [\d.]+ MiB {items:,} items")
        expect(browser, "#sizes", rf"512 B 0 B 0 items Larger [\d.]+ MiB {items:,} items")

        server.ask("flush_all\r\n" + "".join(f"ms k{n} 70 q\r\n{'x' * 70}\r\n" for n in range(9)))
        expect(browser, "#sizes", r"128 B \d+ B 9 items .* Larger 0 B 0 items")


def test_a_lower_guarantee_is_offered_with_its_risk(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "8") as server:
        # An LRU never hits in a loop that is larger than it.
        look_aside(server, [f"secret{n}" for n in range(10_000)] * 10)
        expect(browser, "#guarantee", r"Today \d.* --guarantee 20 \d.* The risk: \d")


def test_rates_and_load_time_are_live(browser: Browser, program: Path) -> None:
    with shown(browser, program) as server:
        expect(browser, "#requests .figure", "^0$")
        server.ask("get a\r\ndebugtime 1\r\nset a 0 0 1\r\nx\r\n" + "get a\r\n" * 99)
        expect(browser, "#hits .figure", r"^(99|100)\.0%$")
        expect(browser, "#requests .figure", "^[1-9]")
        expect(browser, "#saved .figure", r"^\d+ (seconds|minutes)$")
        for _ in range(100):
            server.ask("get a\r\n")
        expect(browser, "#requests", r"99% served in [\d.]+ (µs|ms)")
        server.ask("stats reset\r\n")
        expect(browser, "#hits", "No reads yet")
        assert not browser.text("#requests .figure").startswith("-")


def test_without_sizing_there_is_no_advice(browser: Browser, program: Path) -> None:
    with shown(browser, program, "--no-sizing", "-m", "4") as server:
        expect(browser, "#verdict", "^No evictions have been counted$")
        look_aside(server, drawn(8000, among=8000))
        expect(browser, "#verdict", r"^[\d,]+ evictions so far$")
        for section in "#advice", "#curve", "#causes":
            expect(browser, section, "--no-sizing")


def test_refused_writes_are_not_called_enough_memory(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-M", "-m", "4") as server:
        store(server, 4200)
        expect(browser, "#verdict", r"^Lack of memory has refused [\d,]+ writes$")


def test_an_item_limit_is_not_taken_for_lack_of_memory(browser: Browser, program: Path) -> None:
    with shown(browser, program, "--max-items", "1000") as server:
        look_aside(server, drawn(20_000, among=4000))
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
    phone = {"width": 375, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **phone)
    with shown(browser, program, "-m", "8", "--page-keys") as server:
        store(server, 16_000, ttl=2000, prefix="long" * 50 + ":")
        read(server, 16_000)
        server.ask(f"mg {'long' * 60} q\r\n" * 20_000)
        expect(browser, "#verdict", "^One key, long")
        expect(browser, "#curve", "Predicted")
        boxes = "[...document.querySelectorAll('html, header, section')]"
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
            expect(browser, "#hot-writes", re.escape(key))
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
        expected = [":1:user:", ":1:page:", ":1:(other keys)", "lock:"]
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
        expect(browser, "#flash", "Flash is keeping up")
        store(server, 30_000)
        expect(browser, "#flash", "is the limit.*written a day")
        server.ask("".join(f"mg secret{n} v\r\n" for n in range(0, 30_000, 300)))
        expect(browser, "#flash", r"Hits on flash\s*[1-9]")


def test_compression_shows_its_ratio_and_its_cost(browser: Browser, program: Path) -> None:
    with shown(browser, program, "-m", "16", "--compress") as server:
        expect(browser, "#compression", "Nothing is compressed")
        store(server, 30_000)
        expect(browser, "#compression", r"Ratio [1-9]\d\.\d over .* saves [\d.]+ MiB of memory")
        expect(browser, "#compression", r"uses \d+\.\d% of a core")


def test_warming_shows_its_progress_and_a_lost_source(browser: Browser, program: Path) -> None:
    with Server(program) as first, Server(program) as second:
        store(first, 1000)
        flags = ["--warm-from", f"{first.endpoint},{second.endpoint}", "--warm-timeout", "10000"]
        with shown(browser, program, *flags) as server:
            read(server, 100)
            server.ask("mg absent\r\n")
            expect(browser, "#warming", "in use 2 of 2 Misses saved 100 of 101 .* still needs")
            second.kill()
            server.ask("mg absent\r\n")
            expect(browser, "#verdict", "^Warming cannot use 1 of 2 sources$")
            expect(browser, "#warming", r"in use 1 of 2 .* 0 timeouts and [1-9]\d* errors? so far")
            server.ask("warm stop\r\n")
            expect(browser, "#verdict", "^Nothing was evicted")
            assert browser.evaluate("document.querySelector('#warming').hidden")
        # `warm stop` has marked the source as out of date.
        with shown(browser, program, "--warm-from", first.endpoint):
            expect(browser, "#verdict", "^Warming cannot use 1 of 1 source$")
        first.ask("flush_all\r\n")
        store(first, 1000)
        with shown(browser, program, "--warm-from", first.endpoint) as server:
            expect(browser, "#warming", "in use 1 of 1")
            server.ask("warm copy\r\n")
            expect(browser, "#warming", "Copy: done 1,00\\d of 1,00\\d .* no longer needs")
