#!lua flags=no-writes
-- One page of the series that have every term (label \255 value \255) and a write since a time.
-- It walks the shortest list that must hold them all: one term's entries, or the recent writes.
-- ARGV: since, page size, driver, cursor (both empty at first), terms.
-- Reply: driver, next cursor (empty at the end), ids, keys.
local since, size, driver, cursor = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
if not driver then
  local fewest = redis.call('ZCOUNT', written, since, '+inf')
  driver = 0
  for i = 5, #ARGV do
    local count = redis.call('ZLEXCOUNT', index, '[' .. ARGV[i], '(' .. ARGV[i] .. '\255')
    if count == 0 then return {0, '', {}, {}} end
    if count < fewest then fewest, driver = count, i end
  end
  if fewest == redis.call('ZCARD', written) and #ARGV == 5 then ARGV[5] = nil end
  cursor = driver == 0 and since or '[' .. ARGV[driver]
end

local candidates
if driver == 0 then
  -- A page ends between two scores. Scores only rise, so no series can slip behind the cursor.
  local edge = redis.call('ZRANGEBYSCORE', written, cursor, '+inf', 'WITHSCORES', 'LIMIT', size, 1)[2]
  candidates = redis.call('ZRANGEBYSCORE', written, cursor, edge or '+inf')
  cursor = edge and '(' .. edge or ''
else
  candidates = redis.call('ZRANGEBYLEX', index, cursor, '(' .. ARGV[driver] .. '\255', 'LIMIT', 0, size)
  cursor = #candidates == size and '(' .. candidates[size] or ''
end

local ids, earliest = {}, tonumber(since)
for _, id in ipairs(candidates) do
  local wanted = true
  if driver > 0 then
    id = string.sub(id, #ARGV[driver] + 1)
    wanted = earliest <= 0 or (tonumber(redis.call('ZSCORE', written, id)) or 0) >= earliest
  end
  for i = 5, #ARGV do
    wanted = wanted and (i == driver or redis.call('ZSCORE', index, ARGV[i] .. id))
  end
  if wanted then ids[#ids + 1] = id end
end
return {driver, cursor, ids, #ids > 0 and get_fields(catalog, ids, 1, #ids) or {}}
