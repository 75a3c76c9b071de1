-- Shared by every script. Scripts on a shard begin their KEYS with these four.
local catalog, index, written, due = KEYS[1], KEYS[2], KEYS[3], KEYS[4]

-- Lua can't unpack more than about 8000 values at once.
local BATCH = 2000

local function index_entries(id, key)
  local entries, label = {}, '__name__'
  for text in string.gmatch(key, '[^\255]+') do
    if label then
      entries[#entries + 1] = label .. '\255' .. text .. '\255' .. id
      label = nil
    else
      label = text
    end
  end
  return entries
end

-- Records a write to a series, and returns true if that is its first.
local function touch_series(id, key, time)
  if redis.call('ZADD', written, 'GT', time, id) == 0 then return false end
  redis.call('HSET', catalog, id, key)
  local arguments = {}
  for i, entry in ipairs(index_entries(id, key)) do
    arguments[2 * i - 1], arguments[2 * i] = '0', entry
  end
  redis.call('ZADD', index, unpack(arguments))
  return true
end

local function drop_series(id, digests, parts)
  local key = redis.call('HGET', catalog, id)
  if key then redis.call('ZREM', index, unpack(index_entries(id, key))) end
  redis.call('HDEL', catalog, id)
  redis.call('ZREM', written, id)
  redis.call('ZREM', due, id)
  redis.call('UNLINK', digests, parts)
  return key and 1 or 0
end

-- HMGET of fields[first..last]; false if the key is not a hash.
local function get_fields(key, fields, first, last)
  local values = redis.pcall('HMGET', key, unpack(fields, first, math.min(first + BATCH - 1, last)))
  if values.err then return false end
  for from = first + BATCH, last, BATCH do
    local more = redis.call('HMGET', key, unpack(fields, from, math.min(from + BATCH - 1, last)))
    for i = 1, #more do values[#values + 1] = more[i] end
  end
  return values
end

local function get_parts(key, last)
  local parts = redis.pcall('LRANGE', key, '0', last)
  return not parts.err and parts
end
