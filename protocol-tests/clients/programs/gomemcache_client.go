// Usage: gomemcache_client HOST:PORT. Panics on the first wrong answer.
package main

import (
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

func expect[T any](expected, actual T) {
	if any(expected) != any(actual) {
		panic(fmt.Sprintf("expected %v, got %v", expected, actual))
	}
}

func must[T any](value T, err error) T {
	expect(nil, err)
	return value
}

func item(key, value string) *memcache.Item {
	return &memcache.Item{Key: key, Value: []byte(value), Flags: 7, Expiration: 1000}
}

func conditionalWrites(cache *memcache.Client) {
	expect(nil, cache.Add(item("word", "first")))
	expect(memcache.ErrNotStored, cache.Add(item("word", "refused")))
	expect(memcache.ErrNotStored, cache.Replace(item("absent", "refused")))
	found := must(cache.GetMulti([]string{"word", "absent"}))
	expect(1, len(found))
	expect("first", string(found["word"].Value))
	expect(7, found["word"].Flags)
	expect(nil, cache.CompareAndSwap(found["word"]))
	expect(memcache.ErrCASConflict, cache.CompareAndSwap(found["word"]))
	expect(nil, cache.Touch("word", 100))
	expect(nil, cache.Delete("word"))
	expect(memcache.ErrCacheMiss, cache.Delete("word"))
}

func noIncrementIsLost(cache *memcache.Client) {
	const workers, rounds = 8, 200
	expect(nil, cache.Set(item("count", "0")))
	var group sync.WaitGroup
	for worker := 0; worker < workers; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for round := 0; round < rounds; round++ {
				must(cache.Increment("count", 1))
			}
		}()
	}
	group.Wait()
	expect(strconv.Itoa(workers*rounds), string(must(cache.Get("count")).Value))
	expect(0, must(cache.Decrement("count", 2*workers*rounds)))
}

func main() {
	cache := memcache.New(os.Args[1])
	cache.Timeout = time.Minute
	conditionalWrites(cache)
	noIncrementIsLost(cache)
	expect(nil, cache.FlushAll())
	_, err := cache.Get("count")
	expect(memcache.ErrCacheMiss, err)
	fmt.Println("ok")
}
