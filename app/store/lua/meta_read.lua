#!lua flags=no-writes
-- KEYS: store, deletions. ARGV: the revision that the caller has, the last deletion epoch that it has.
-- Reply: {format, shards, layout, revision}, the manifest if it is another, later deletions.
local description = redis.call('HMGET', KEYS[1], 'format', 'shards', 'layout', 'revision')
return {
  description,
  description[4] ~= ARGV[1] and redis.call('HGET', KEYS[1], 'manifest'),
  redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[2], '+inf', 'WITHSCORES'),
}
