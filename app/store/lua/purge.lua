#!lua flags=allow-oom
-- Raises the fence, so that writers who have missed this deletion are turned away, and drops series.
-- KEYS: shard, fence, then (digests, parts) a series. ARGV: deletion epoch, ids.
if (tonumber(redis.call('GET', KEYS[5])) or 0) < tonumber(ARGV[1]) then redis.call('SET', KEYS[5], ARGV[1]) end
local dropped = 0
for i = 2, #ARGV do dropped = dropped + drop_series(ARGV[i], KEYS[2 * i + 2], KEYS[2 * i + 3]) end
return dropped
