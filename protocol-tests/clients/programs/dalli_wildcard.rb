# frozen_string_literal: true

# Usage: dalli_wildcard.rb HOST:PORT. Deletes by wildcard, and prints the keys that are left.

require 'dalli'

# The namespace goes in front of the wildcard too.
cache = Dalli::Client.new(ARGV.fetch(0), socket_timeout: 60, namespace: 'app')

keys = %w[user:1:name user:1:mail user:12:name]
keys.each { |key| cache.set(key, 'old') }
raise 'the delete was refused' unless cache.delete('user:1:*')

cache.set('user:1:new', 'new')
puts cache.get_multi(*keys, 'user:1:new').keys.join(' ')
