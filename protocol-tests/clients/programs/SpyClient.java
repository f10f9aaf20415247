import java.util.HashMap;
import java.util.Map;
import java.util.Objects;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.CASResponse;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

/** Usage: SpyClient HOST:PORT TEXT|BINARY. Throws on the first wrong answer. */
public final class SpyClient {
  public static void main(String[] arguments) throws Exception {
    var connections =
        new ConnectionFactoryBuilder()
            .setProtocol(ConnectionFactoryBuilder.Protocol.valueOf(arguments[1]))
            .setOpTimeout(60_000)
            .setDaemon(true)
            .build();
    var cache = new MemcachedClient(connections, AddrUtil.getAddresses(arguments[0]));
    valuesComeBack(cache);
    conditionalWrites(cache);
    counters(cache);
    expect("501", cache.getStats().values().iterator().next().get("curr_items"));
    expect(true, cache.flush().get());
    expect(null, cache.get("count"));
    System.out.println("ok");
  }

  private static void valuesComeBack(MemcachedClient cache) {
    // The client merges queued binary stores into one run of quiet commands.
    Map<String, Object> values = new HashMap<>();
    for (int number = 0; number < 500; number++) {
      values.put("key:" + number, number);
      cache.set("key:" + number, 0, number);
    }
    expect(values, cache.getBulk(values.keySet()));
    expect(null, cache.get("absent"));
  }

  private static void conditionalWrites(MemcachedClient cache) throws Exception {
    expect(true, cache.add("word", 100, "b").get());
    expect(false, cache.add("word", 100, "refused").get());
    expect(false, cache.replace("absent", 100, "refused").get());
    expect(true, cache.append("word", "c").get());
    expect(true, cache.prepend("word", "a").get());
    var read = cache.gets("word");
    expect("abc", read.getValue());
    expect(CASResponse.OK, cache.cas("word", read.getCas(), "new"));
    expect(CASResponse.EXISTS, cache.cas("word", read.getCas(), "refused"));
    expect(true, cache.touch("word", 200).get());
    expect(true, cache.delete("word").get());
    expect(CASResponse.NOT_FOUND, cache.cas("word", read.getCas(), "refused"));
  }

  private static void counters(MemcachedClient cache) {
    expect(-1L, cache.incr("count", 1));
    expect(10L, cache.incr("count", 1, 10));
    expect(15L, cache.incr("count", 5));
    expect(0L, cache.decr("count", 100));
  }

  private static void expect(Object expected, Object actual) {
    if (!Objects.equals(expected, actual)) {
      throw new AssertionError("expected " + expected + ", got " + actual);
    }
  }
}
