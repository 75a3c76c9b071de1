#!lua flags=no-writes
-- KEYS: shard, then (digests, parts) a series. ARGV: ids. Reply, a series: last write, fields, parts.
local reply = {}
for i, id in ipairs(ARGV) do
  reply[i] = {
    redis.call('ZSCORE', written, id),
    redis.call('HGETALL', KEYS[2 * i + 3]),
    redis.call('LRANGE', KEYS[2 * i + 4], 0, -1),
  }
end
return reply
