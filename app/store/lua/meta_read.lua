#!lua flags=no-writes
-- KEYS: store, deletions. ARGV: the last deletion epoch seen.
-- Reply: {format, shards, layout}, later deletions.
return {
  redis.call('HMGET', KEYS[1], 'format', 'shards', 'layout'),
  redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES'),
}
