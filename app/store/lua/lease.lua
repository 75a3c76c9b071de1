#!lua flags=allow-oom
-- Hands out series that are due for compaction. The lease only saves work: the swap checks versions.
-- ARGV: now, end of the lease, how many.
local ids = redis.call('ZRANGEBYSCORE', due, '-inf', ARGV[1], 'LIMIT', 0, ARGV[3])
for _, id in ipairs(ids) do redis.call('ZADD', due, ARGV[2], id) end
return ids
