#!lua
-- Replaces the last point of cumulative streams, each only if nobody else has since it was read.
-- KEYS: the writer's receipt, then the hash of each stream. ARGV: the writer's sequence number, the TTL,
-- then for each stream its field, the SHA-1 of the value read, the new value, and the time for a new hash.
-- Reply: a character for each stream, 1 if it was replaced. A repeat gets the first reply again.
local sequence, ttl = tonumber(ARGV[1]), ARGV[2]
local last, reply = string.match(redis.call('GET', KEYS[1]) or '', '^(%d+):(%d*)$')
if last and tonumber(last) >= sequence then return reply end

local outcomes = {}
for i = 2, #KEYS do
  local key, field, expected, value, since = KEYS[i], unpack(ARGV, 4 * i - 5, 4 * i - 2)
  local unchanged = redis.sha1hex(redis.call('HGET', key, field) or '') == expected
  if unchanged and redis.call('EXISTS', key) == 1 then
    redis.call('HSET', key, field, value)
  elseif unchanged then
    redis.call('HSET', key, field, value, 'since', since)
    redis.call('EXPIRE', key, ttl)
  end
  outcomes[i - 1] = unchanged and '1' or '0'
end
reply = table.concat(outcomes)
redis.call('SET', KEYS[1], ARGV[1] .. ':' .. reply, 'EX', ttl)
return reply
