#!lua flags=allow-oom
-- Sets the store's description, unless another replica did first. Reply: 1 if set.
-- KEYS: store. ARGV: format, shards, layout, the layout read (empty for a new store).
local state = redis.call('HMGET', KEYS[1], 'format', 'layout')
if (state[1] and state[1] ~= ARGV[1]) or (state[2] or '') ~= ARGV[4] then return 0 end
redis.call('HSET', KEYS[1], 'format', ARGV[1], 'shards', ARGV[2], 'layout', ARGV[3])
return 1
