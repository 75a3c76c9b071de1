#!lua flags=allow-oom
-- Removes the oldest segments, which are in blocks by now. It runs at maxmemory too, since it frees memory.
-- KEYS: state, log, segments. ARGV: the last to remove, how many at most. Reply: how many were removed.
local entries = redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', ARGV[1], 'LIMIT', 0, ARGV[2])
if #entries == 0 then return 0 end
local numbers = {}
for i, entry in ipairs(entries) do numbers[i] = string.match(entry, '%d+') end
redis.call('HDEL', KEYS[3], unpack(numbers))
redis.call('ZREMRANGEBYRANK', KEYS[2], 0, #entries - 1)
redis.call('HSET', KEYS[1], 'trimmed', numbers[#numbers])
return #entries
