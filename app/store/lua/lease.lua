#!lua flags=allow-oom
-- Gives the caller the lease unless another holds it. Reply: 1 if the caller has it.
-- KEYS: lease. ARGV: the caller, now, the end of the lease, the latest end that any lease can rightly have.
local holder, ends = unpack(redis.call('HMGET', KEYS[1], 'holder', 'ends'))
local now, wanted = tonumber(ARGV[2]), tonumber(ARGV[3])
ends = tonumber(ends) or 0
-- A lease from a clock that was far ahead must not stop compaction until that time comes.
if ends > tonumber(ARGV[4]) then ends = 0 end
if holder ~= ARGV[1] and ends > now then return 0 end
-- Each renewal is a write to sync, so it waits until half of the lease has gone.
if holder ~= ARGV[1] or ends < (now + wanted) / 2 or wanted <= now then
  redis.call('HSET', KEYS[1], 'holder', ARGV[1], 'ends', ARGV[3])
end
return 1
