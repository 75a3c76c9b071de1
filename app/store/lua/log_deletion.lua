#!lua flags=allow-oom
-- Logs a deletion for every replica to see. Reply: its epoch.
-- Epochs follow the clock, so they keep rising even if a failover loses the end of the log.
-- KEYS: deletions. ARGV: the least epoch to give it, the entry, the epoch up to which entries may go.
local latest = tonumber(redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]) or 0
local epoch = math.max(latest + 1, tonumber(ARGV[1]))
redis.call('ZADD', KEYS[1], whole(epoch), ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[3])
return epoch
