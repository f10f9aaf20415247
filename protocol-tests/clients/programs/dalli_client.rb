# frozen_string_literal: true

# Usage: dalli_client.rb HOST:PORT. Raises on the first wrong answer.

require 'dalli'

def expect(expected, actual)
  raise "expected #{expected.inspect}, got #{actual.inspect}" unless expected == actual
end

cache = Dalli::Client.new(ARGV.fetch(0), socket_timeout: 60, compress: false)

values = (1..500).to_h { |number| ["key:#{number}", { number: number }] }
cache.multi { values.each { |key, value| cache.set(key, value) } }
expect values, cache.get_multi(*values.keys, 'absent')

cache.set('large', 'x' * 900_000)
expect 900_000, cache.get('large').size

cache.set('word', 'b', 100, raw: true)
expect false, cache.add('word', 'refused')
cache.replace('absent', 'refused')
expect nil, cache.get('absent')
cache.append('word', 'c')
cache.prepend('word', 'a')
expect 'abc', cache.gat('word', 200)

_, token = cache.get_cas('word')
expect true, cache.set_cas('word', 'new', token).positive?
expect false, cache.set_cas('word', 'refused', token)
expect true, cache.touch('word', 300)
expect 'new', cache.get('word')
cache.delete('word')
expect nil, cache.get('word')

expect 10, cache.incr('count', 1, 100, 10)
expect 15, cache.incr('count', 5)
expect 0, cache.decr('count', 100)
expect nil, cache.incr('absent')

expect '502', cache.stats.values.first.fetch('curr_items')
cache.flush
expect nil, cache.get('count')
puts 'ok'
