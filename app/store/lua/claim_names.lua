#!lua flags=allow-oom
-- Gives each name, for good, its plain form if that is free, or else that form with _2, _3 and so on.
-- Reply: the one each has. A name also takes the names that its suffixes make.
-- KEYS: names. ARGV: kind, suffix count, suffixes, then a name: itself and its plain form.
local kind, first = ARGV[1], 3 + tonumber(ARGV[2])
local reply = {}
for a = first, #ARGV, 2 do
  local owner = kind .. '>' .. ARGV[a]
  local given = redis.call('HGET', KEYS[1], owner)
  local candidate = ARGV[a + 1]
  while not given do
    local free = true
    for s = 3, first - 1 do
      free = free and redis.call('HEXISTS', KEYS[1], kind .. '<' .. candidate .. ARGV[s]) == 0
    end
    if free then
      given = candidate
      redis.call('HSET', KEYS[1], owner, given)
      for s = 3, first - 1 do redis.call('HSET', KEYS[1], kind .. '<' .. given .. ARGV[s], '1') end
    else
      -- A counter, so that many names with one plain form don't each try all the earlier numbers.
      local number = redis.call('HINCRBY', KEYS[1], kind .. '#' .. ARGV[a + 1], 1) + 1
      candidate = ARGV[a + 1] .. '_' .. number
    end
  end
  reply[#reply + 1] = given
end
return reply
