#!lua flags=allow-oom
-- Logs a deletion for every replica to see. Reply: its epoch.
-- Epochs follow the clock, so they keep rising even if a failover loses the end of the log.
-- KEYS: deletions. ARGV: now in milliseconds, the entry, how many milliseconds entries are kept.
local latest = tonumber(redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]) or 0
local epoch = math.max(latest + 1, tonumber(ARGV[1]))
redis.call('ZADD', KEYS[1], string.format('%.0f', epoch), ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', string.format('%.0f', epoch - tonumber(ARGV[3])))
return epoch
