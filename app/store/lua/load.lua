#!lua
-- Writes one restored series, unless it changed since it was read. Reply: 1 if written.
-- KEYS: shard, digests, parts.
-- ARGV: id, key, last write, version read, new version, '1' to replace what is there, due time,
--       number of field arguments, fields with their values, parts.
if (redis.call('HGET', KEYS[5], 'version') or '') ~= ARGV[4] then return 0 end
if ARGV[6] == '1' then redis.call('UNLINK', KEYS[5], KEYS[6]) end
touch_series(ARGV[1], ARGV[2], ARGV[3])
local last_field = 8 + tonumber(ARGV[8])
for a = 9, last_field, 2 do redis.call('HSET', KEYS[5], ARGV[a], ARGV[a + 1]) end
for a = last_field + 1, #ARGV do redis.call('RPUSH', KEYS[6], ARGV[a]) end
redis.call('HSET', KEYS[5], 'version', ARGV[5], 'trim', '0')
redis.call('ZADD', due, 'LT', ARGV[7], ARGV[1])
return 1
