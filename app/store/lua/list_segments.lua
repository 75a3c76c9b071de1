#!lua flags=no-writes
-- Lists segments together with how far the caller's own writes have got, all at one instant.
-- KEYS: state, log, segments, the caller's marker. ARGV: the last closed segment.
-- Reply: the last segment that was removed, the marker, the entries of the later segments.
return {
  redis.call('HGET', KEYS[1], 'trimmed'),
  tonumber(redis.call('GET', KEYS[4])) or 0,
  redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf'),
}
