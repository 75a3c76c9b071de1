#!lua
-- Stores groups of parts, each at most once. The shebang makes Redis refuse the whole script at
-- maxmemory, where it would otherwise stop halfway.
-- KEYS: shard, fence, then a group: marker, then (digests, parts) a series.
-- ARGV: deletion epoch, due time, token, then a group: sequence, marker TTL, series count,
--       then a series: id, key, time, part count, parts.
-- Reply: {fence} if the writer has missed a deletion; else {0, groups stored, parts refused}.
local fence = tonumber(redis.call('GET', KEYS[5])) or 0
if fence > tonumber(ARGV[1]) then return {fence} end

-- A script is not rolled back, so anything that can fail has to fail before the first write.
redis.call('HLEN', catalog)
for i = 2, 4 do redis.call('ZCARD', KEYS[i]) end

local stored, refused, k, a = {}, 0, 6, 4
while a <= #ARGV do
  local fresh = (tonumber(redis.pcall('GET', KEYS[k])) or 0) < tonumber(ARGV[a])
  if fresh then redis.call('SET', KEYS[k], ARGV[a], 'EX', ARGV[a + 1]) end
  stored[#stored + 1] = fresh and 1 or 0
  local series = tonumber(ARGV[a + 2])
  k, a = k + 1, a + 3
  for _ = 1, series do
    local id, first, last = ARGV[a], a + 4, a + 3 + tonumber(ARGV[a + 3])
    if fresh then
      if touch_series(id, ARGV[a + 1], ARGV[a + 2]) then
        redis.pcall('HSET', KEYS[k], 'version', ARGV[3], 'origins', ARGV[3])
      end
      for from = first, last, BATCH do
        local to = math.min(from + BATCH - 1, last)
        if type(redis.pcall('RPUSH', KEYS[k + 1], unpack(ARGV, from, to))) == 'table' then
          refused = refused + to - from + 1
        end
      end
      redis.call('ZADD', due, 'LT', ARGV[2], id)
    end
    k, a = k + 2, last + 1
  end
end
return {0, stored, refused}
