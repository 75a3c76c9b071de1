#!lua flags=allow-oom
-- Replaces parts by the digests they were folded into, unless the series changed since it was read.
-- It runs at maxmemory too, because it is what frees memory.
-- KEYS: shard, then (digests, parts) a series.
-- ARGV: new version, due time if parts remain, then a series: id, version read, parts read, the end
--       of the last one, due time ('expire' drops the series), and three counted lists: damaged
--       parts to keep, fields to set with their values, fields to drop.
-- Reply: the number of parts folded.
local folded, a = 0, 3

local function counted()
  local first, last = a + 1, a + tonumber(ARGV[a])
  a = last + 1
  return first, last
end

local function call_with(command, key, first, last)
  for from = first, last, BATCH do
    redis.call(command, key, unpack(ARGV, from, math.min(from + BATCH - 1, last)))
  end
end

for k = 5, #KEYS, 2 do
  local digests, parts = KEYS[k], KEYS[k + 1]
  local id, version, count, ending, next_due = unpack(ARGV, a, a + 4)
  count, a = tonumber(count), a + 5
  local keep_first, keep_last = counted()
  local set_first, set_last = counted()
  local drop_first, drop_last = counted()

  -- The ending shows a failover that lost parts which the compactor had read.
  local unchanged = (redis.call('HGET', digests, 'version') or '') == version
    and (count == 0 or string.sub(redis.call('LINDEX', parts, count - 1) or '', -#ending) == ending)
  if unchanged then
    local more = redis.call('LLEN', parts) > count
    if next_due == 'expire' then
      if not more then drop_series(id, digests, parts) end
    elseif redis.call('ZSCORE', written, id) then
      call_with('HSET', digests, set_first, set_last)
      call_with('HDEL', digests, drop_first, drop_last)
      redis.call('HSET', digests, 'version', ARGV[1])
      if count > 0 then redis.call('LTRIM', parts, count, -1) end
      call_with('RPUSH', parts, keep_first, keep_last)
      redis.call('ZADD', due, more and ARGV[2] or next_due, id)
      folded = folded + count - (keep_last - keep_first + 1)
    end
  end
end
return folded
