#!lua flags=allow-oom
-- Raises a shard's fence, so that writers who have missed a deletion are turned away.
-- KEYS: the shard's state. ARGV: the deletion's epoch.
if (tonumber(redis.call('HGET', KEYS[1], 'fence')) or 0) < tonumber(ARGV[1]) then
  redis.call('HSET', KEYS[1], 'fence', ARGV[1])
end
return 1
